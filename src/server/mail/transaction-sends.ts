// `enqueue` with `{ transaction }`. The store writes the mail through the application's own database connection, so it
// passes by the mailer: nothing of it stays in memory, and it takes its place among other sends when it commits.
import { encodeMessages, failure, invalidArgument, observedBody, Pending, randomId } from "../../transport/hosting.js";
import type { MailForMany, ObservedMessage, SendOptions } from "../../transport/hosting.js";
import { labelOf, type Audience } from "./audience.js";
import { NO_BODY } from "./letter.js";
import type { EncodedMessage, Mailer } from "./mailer.js";
import type { MemberOutcome } from "./outcomes.js";
import type { SendOrder } from "./send-order.js";
import type { HubNode } from "../node.js";

const ITEMS_PER_MEMBER = 1 / 4;

export interface EnqueueOptions extends SendOptions {
  /** A `pg` client inside BEGIN. The message is sent if and only if it commits. The store must be a PostgresStore. */
  readonly transaction?: object;
}

export class TransactionSends {
  /** Keys have an origin of their own, so that the mailer never takes one for a letter of its. */
  private origin: string | undefined;
  private serial = 0;
  private waiting = 0;

  constructor(
    private readonly node: HubNode,
    private readonly mailer: Pick<Mailer, "encode">,
    private readonly order: Pick<SendOrder, "membersOf">,
  ) {}

  async toPeer(name: string, event: string, data: unknown, options: EnqueueOptions): Promise<string> {
    const [outcome] = await this.send(this.encode(name, event, data, options), options, Promise.resolve([name]), true);
    if (outcome.status === "rejected") throw outcome.reason;
    return outcome.value;
  }

  async toGroup(
    audience: Audience,
    event: string,
    data: unknown,
    options: EnqueueOptions,
  ): Promise<MemberOutcome<string>[]> {
    const message = this.encode(labelOf(audience), event, data, options);
    return this.send(message, options, this.order.membersOf(audience), false);
  }

  private encode(label: string, event: string, data: unknown, options: EnqueueOptions): EncodedMessage {
    const { store, maxWaitingCalls } = this.node.settings;
    if (typeof store.appendIn !== "function") {
      throw invalidArgument("This hub's store cannot join a transaction. Give the hub a PostgresStore.");
    }
    if (options.signal) throw invalidArgument("Leave signal out, and roll the transaction back to give a message up.");
    const message = this.mailer.encode(
      label,
      event,
      data,
      { ...options, transaction: undefined } as SendOptions,
      false,
    );
    if (this.waiting >= maxWaitingCalls) throw failure("OUTBOX_FULL", { event: message.event, delivered: "no" });
    return message;
  }

  private async send(
    message: EncodedMessage,
    { transaction }: EnqueueOptions,
    recipients: Promise<readonly string[]>,
    isFailureThrown: boolean,
  ): Promise<MemberOutcome<string>[]> {
    const { node } = this;
    const { observers, yielder } = node;
    const { event, body } = message;
    let decoded: ObservedMessage | undefined;
    const viewOf = (key: string, name: string): ObservedMessage => ({
      ...(decoded ??= observedBody(body, key, name)),
      key,
      name,
    });
    const announced: ObservedMessage[] = [];
    const mail = recipients.then((names) =>
      this.address(message, names, observers.any ? () => this.tellOfRollback(announced) : undefined),
    );
    // A store that refuses the transaction never looks at the mail.
    mail.catch(() => undefined);

    this.waiting++;
    let full: Set<string>;
    try {
      full = new Set(await node.settings.store.appendIn?.(transaction, mail));
    } finally {
      this.waiting--;
    }

    const outcomes: MemberOutcome<string>[] = [];
    for (const { name, id: key } of (await mail).pieces) {
      if (full.has(name)) {
        const reason = failure("OUTBOX_FULL", { event, key, delivered: "no" });
        outcomes.push({ name, status: "rejected", reason });
        node.reportUndeliverable(reason, viewOf(key, name), isFailureThrown);
      } else {
        outcomes.push({ name, status: "fulfilled", value: key });
        if (!observers.any) continue;
        const view = viewOf(key, name);
        announced.push(view);
        observers.tell((observer) => observer.accepted?.(view));
      }
      yielder.spend(ITEMS_PER_MEMBER);
      if (yielder.isSpent) await yielder.next();
    }
    return outcomes;
  }

  private async address(
    { body, expiresAt }: EncodedMessage,
    names: readonly string[],
    onRollback: MailForMany["onRollback"],
  ): Promise<MailForMany> {
    const { yielder, settings } = this.node;
    const acceptedAt = settings.clock.now();
    const pieces = [];
    for (const name of names) {
      const outline = new Pending((this.origin ??= randomId()), this.serial++, NO_BODY);
      outline.expiresAt = expiresAt;
      outline.acceptedAt = acceptedAt;
      // A message's body is the end of its encoding.
      pieces.push({ name, id: outline.key, head: encodeMessages([outline]) });
      yielder.spend(ITEMS_PER_MEMBER);
      if (yielder.isSpent) await yielder.next();
    }
    return { pieces, body, maxMessages: settings.maxPendingMessages, maxBytes: settings.maxPendingBytes, onRollback };
  }

  private tellOfRollback(announced: readonly ObservedMessage[]): void {
    for (const view of announced) {
      const error = failure("ABORTED", { event: view.event, key: view.key, delivered: "no" });
      this.node.observers.tell((observer) => observer.settled?.(view, { error }));
    }
  }
}

export function hasTransaction(options: EnqueueOptions | undefined): options is EnqueueOptions {
  return options?.transaction !== undefined;
}
