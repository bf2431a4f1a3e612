import { decodeBody, encodeBody, type BodyLimits, type Headers, type MessageBody } from "../protocol/codec.js";
import { invalidArgument, type SocketGDError } from "../protocol/errors.js";
import { isHeaders } from "../protocol/frames.js";
import { NONE } from "../protocol/lists.js";
import type { SpareMemory } from "../protocol/msgpack.js";
import { guarded, listenerFailure } from "./emitter.js";
import { rejected } from "./failures.js";
import type { ObservedMessage, Observer, SendOptions } from "./types.js";

const SECRET_HEADER = "socketgd-secret";

export function isSecret(headers: Readonly<Headers> | undefined): boolean {
  return headers?.[SECRET_HEADER] !== undefined;
}

/** The error for anybody but the caller. A handler's own text may quote a secret payload. */
export function shownError(error: SocketGDError, { headers }: { headers?: Readonly<Headers> }): SocketGDError {
  if (error.code !== "REJECTED" || !isSecret(headers)) return error;
  const { code } = (error.cause ?? {}) as { code?: string | number };
  const { event = "", key = "" } = error;
  return rejected({ message: "the reason is as secret as the payload", code }, { event, key });
}

export function observed([event, data, headers = {}]: MessageBody, key: string, name: string): ObservedMessage {
  return { event, data: isSecret(headers) ? undefined : data, key, headers, name };
}

export function observedBody(body: Uint8Array, key: string, name: string): ObservedMessage {
  return observed(decodeBody<MessageBody>(body), key, name);
}

/** The observers of one SocketGD, after those of its hub. */
export class Observers {
  private own: readonly Observer[] = NONE;

  constructor(
    private readonly failed: (error: SocketGDError) => void,
    private readonly parent?: Observers,
  ) {}

  get any(): boolean {
    return this.own.length > 0 || (this.parent !== undefined && this.parent.own.length > 0);
  }

  get all(): readonly Observer[] {
    return this.parent ? [...this.parent.own, ...this.own] : this.own;
  }

  add(observer: Observer): () => void {
    if (typeof observer !== "object" || !observer) throw invalidArgument("Pass an object of hooks as the observer.");
    this.own = [...this.own, observer];
    return () => (this.own = this.own.filter((each) => each !== observer));
  }

  tell(call: (observer: Observer) => unknown, observers = this.all): void {
    const failed = (cause: unknown): void => this.failed(listenerFailure("An observer", cause));
    for (const observer of observers) guarded(() => call(observer), failed);
  }

  /** Encodes a message with the caller's headers and those that observers add. */
  encode(
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    name: string,
    limits: BodyLimits,
    spares?: SpareMemory,
  ): Uint8Array {
    let headers = options?.headers as Headers | undefined;
    if (options?.secret) headers = { ...headers, [SECRET_HEADER]: "1" };
    if (this.any) {
      this.tell((observer) => {
        const added = observer.sending?.(observed([event, data, headers], "", name));
        if (added === undefined) return;
        if (!isHeaders(added)) throw invalidArgument("Return a plain object of strings from sending()");
        headers = { ...added, ...headers };
      });
    }
    return encodeBody(headers ? [event, data, headers] : [event, data], limits, spares);
  }
}
