export { SocketGD } from "./transport/socketgd.js";
export { MemoryStore } from "./stores/memory.js";
export { SocketGDError } from "./protocol/errors.js";

export type { Headers } from "./protocol/codec.js";
export type { ResetReason } from "./protocol/endpoint.js";
export type { Delivered, ErrorCode } from "./protocol/errors.js";
export type { Limits } from "./protocol/limits.js";
export type { Clock } from "./common/clock.js";
export type { Events } from "./transport/emitter.js";
export type { SocketGDOptions } from "./transport/options.js";
export type {
  Append,
  Awaitable,
  Backlog,
  Claim,
  ClaimRequest,
  Commit,
  CommitResult,
  Fence,
  Mail,
  MailForMany,
  NameStatus,
  Refusal,
  Row,
  RowRange,
  RowWrite,
  Store,
  TableLimits,
} from "./transport/persistence/store.js";
export type {
  Ack,
  Check,
  DeadLetter,
  DeadLetters,
  DefaultEventsMap,
  Erased,
  EventsMap,
  ExposeError,
  HandleOptions,
  RetryOptions,
  Handler,
  Listener,
  MessageInfo,
  ObservedMessage,
  Observer,
  Packet,
  Page,
  PendingMessage,
  ReceivedMessage,
  SendOptions,
  Settlement,
  SocketLike,
  Stats,
  TransportEvents,
} from "./transport/types.js";
