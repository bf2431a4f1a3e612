// Traces makes the spans of one transport. A message can be accepted in one process, sent by another and handled in a
// third, so no span waits for another process: each takes its parent from the message's headers.
import type { Attributes, Context, Span, SpanOptions, TextMapPropagator, Tracer } from "@opentelemetry/api";
import type { Headers, ObservedMessage, Observer, ReceivedMessage, Settlement } from "../../index.js";
import { failureInReply } from "../shared/replies.js";
import type { EventNames } from "./event-names.js";

const MAX_OPEN_SPANS = 10_000;

export type Api = typeof import("@opentelemetry/api");
type Operation = "create" | "send" | "process";

export class Traces implements Observer {
  readonly #sentAt = new WeakMap<ObservedMessage, number>();
  readonly #processing = new WeakMap<ReceivedMessage, Span>();
  /** The open spans stand oldest first. A listener need never answer, so their number is bounded. */
  readonly #open = new Set<Span>();

  constructor(
    private readonly api: Api,
    private readonly tracer: Tracer,
    private readonly propagator: TextMapPropagator,
    private readonly eventNames: EventNames,
    private readonly attributes: Attributes,
  ) {}

  sending(message: Omit<ObservedMessage, "key">): Headers | undefined {
    const { context, trace, SpanKind, defaultTextMapSetter } = this.api;
    // The call's own trace headers win, and would leave a span of ours without its children.
    if (trace.getSpanContext(this.#carriedBy(message))) return undefined;
    const span = this.#start("create", message, context.active(), { kind: SpanKind.PRODUCER });
    const headers: Headers = {};
    this.propagator.inject(trace.setSpan(context.active(), span), headers, defaultTextMapSetter);
    span.end();
    return Object.keys(headers).length > 0 ? headers : undefined;
  }

  transmitted(message: ObservedMessage): void {
    if (!this.#sentAt.has(message)) this.#sentAt.set(message, Date.now());
  }

  /** The span is made in hindsight, so a message that never settles here leaves nothing open. */
  settled(message: ObservedMessage, settlement: Settlement): void {
    const options = { kind: this.api.SpanKind.CLIENT, startTime: this.#sentAt.get(message) };
    this.#end(this.#start("send", message, this.#carriedBy(message), options), settlement);
  }

  delivering(message: ReceivedMessage, deliver: () => void): void {
    const { context, trace, SpanKind } = this.api;
    // A listener that has not acked gets the message again after a reconnect.
    this.#abandon(this.#processing.get(message));
    if (this.#open.size >= MAX_OPEN_SPANS) this.#abandon(this.#open.values().next().value);
    const parent = this.#carriedBy(message);
    const attributes = { "socketgd.redelivered": message.redelivered || this.#processing.has(message) };
    const span = this.#start("process", message, parent, { kind: SpanKind.CONSUMER, attributes });
    this.#processing.set(message, span);
    if (span.isRecording()) this.#open.add(span);
    context.with(trace.setSpan(parent, span), deliver);
  }

  answered(message: ReceivedMessage, settlement: Settlement): void {
    const span = this.#processing.get(message);
    if (span && this.#open.delete(span)) this.#end(span, settlement);
  }

  endOpenSpans(): void {
    for (const span of this.#open) this.#abandon(span);
  }

  /** Starts from the root: the active context belongs to whatever opened the socket or sent last. */
  #carriedBy({ headers }: Pick<ObservedMessage, "headers">): Context {
    return this.propagator.extract(this.api.ROOT_CONTEXT, headers, this.api.defaultTextMapGetter);
  }

  #start(
    operation: Operation,
    { event, name, key }: Pick<ObservedMessage, "event" | "name"> & { key?: string },
    parent: Context,
    options: SpanOptions,
  ): Span {
    const attributes = {
      ...this.attributes,
      ...options.attributes,
      "messaging.system": "socketgd",
      "messaging.operation.name": operation,
      "messaging.operation.type": operation,
      "messaging.destination.name": event,
      "messaging.message.id": key || undefined,
      "socketgd.name": name,
    };
    return this.tracer.startSpan(`${operation} ${this.eventNames.labelOf(event)}`, { ...options, attributes }, parent);
  }

  /** Only the code is recorded: a handler's own text may quote the payload. */
  #end(span: Span, { error, reply }: Settlement): void {
    const failure = error ?? failureInReply(reply);
    if (failure) span.setAttribute("error.type", failure.code).setStatus({ code: this.api.SpanStatusCode.ERROR });
    span.end();
  }

  #abandon(span: Span | undefined): void {
    if (span && this.#open.delete(span)) span.setAttribute("socketgd.unanswered", true).end();
  }
}
