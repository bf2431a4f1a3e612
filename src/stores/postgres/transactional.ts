// Turns a handler into one that commits its writes, its message's key and its reply together.
import type { PoolClient } from "pg";
import { invalidArgument } from "../../protocol/errors.js";
import { DEFAULT_LIMITS } from "../../protocol/limits.js";
import { requireFunction } from "../../transport/emitter.js";
import { requireLimit, requireOptions } from "../../transport/options.js";
import { DELIVERY, type Delivery } from "../../transport/receiving/delivery.js";
import type { MessageInfo } from "../../transport/types.js";
import type { Jobs } from "./jobs.js";
import { runOf } from "./keys.js";

const DEFAULT_ATTEMPTS = 30;

export interface TransactionInfo extends MessageInfo {
  /** A `pg` client inside BEGIN. It refuses COMMIT, ROLLBACK and `release`, and any query after the handler's end. */
  readonly transaction: PoolClient;
}

export type TransactionalHandler<Data, Reply> = (data: Data, info: TransactionInfo) => Reply | PromiseLike<Reply>;

export interface TransactionalOptions {
  /** Whose key it is. The default is the peer's name. Return the user if one user's tabs adopt each other's messages. */
  readonly scope?: (info: MessageInfo) => string;
  /** How often the handler may run, through lost connections, deadlocks and serialization failures. Default: 30. */
  readonly attempts?: number;
}

const answered = new WeakSet<Delivery>();

export function transactional<Data, Reply>(
  jobs: Pick<Jobs, "finish">,
  handler: TransactionalHandler<Data, Reply>,
  options: TransactionalOptions,
): (data: Data, info: MessageInfo) => Promise<Reply> {
  requireFunction(handler, "handler");
  requireOptions(options, ["scope", "attempts"]);
  const { scope } = options;
  if (scope !== undefined) requireFunction(scope, "scope option");
  const attemptsLeft = requireLimit("attempts", options.attempts ?? DEFAULT_ATTEMPTS);

  const wrapped = async (data: Data, info: MessageInfo & { [DELIVERY]?: Delivery }): Promise<Reply> => {
    if (typeof info?.key !== "string") {
      throw invalidArgument("Pass a transactional handler to handle(), or call it with the data and the info.");
    }
    // A lookup could fail on a repeat, which would then be rejected although it had committed.
    const owner = scope ? scope(info) : info.name;
    if (typeof owner !== "string" || owner === "")
      throw invalidArgument("Return a non-empty string from scope, at once.");
    // A peer's name must not pass for a user that some `scope` returns.
    const holder = `${scope ? "scope" : "name"}:${owner}`;
    const delivery = info[DELIVERY];
    const ending = await jobs.finish({
      holder,
      delivery,
      attemptsLeft,
      run: runOf(holder, info.key, performance.now()),
      call: (transaction) => handler(data, { ...info, transaction }),
      limits: delivery?.limits ?? DEFAULT_LIMITS,
      mayBeRepeat: info.redelivered,
    });
    if ("error" in ending) throw ending.error;
    if (delivery && answered.has(delivery)) {
      throw invalidArgument(
        "A message has one transaction, so a second was rolled back. Do both steps in one handler.",
      );
    }
    if (delivery) answered.add(delivery);
    return ending.reply as Reply;
  };
  return Object.assign(wrapped, { [DELIVERY]: true });
}
