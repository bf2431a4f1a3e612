import type { ObservedMessage, Observer, Settlement, SocketGDError } from "../../index.js";
import type { ControllerEvent } from "../connector/index.js";
import { RECORD_HEADER } from "../delivery/index.js";
import { detailsOf, isData } from "../shared/errors.js";
import { failureInReply, type RepliedFailure } from "../shared/replies.js";
import { interchangeIdOf, isHub, type Target, type Transport } from "../shared/targets.js";
import type { Activity, LogLevel, LogStatus } from "./events.js";

export interface Recorder {
  wants(level: LogLevel, status: LogStatus): boolean;
  record(activity: Activity): void;
}

type Kind = Pick<Activity, "step" | "synchive"> & { readonly level: LogLevel; readonly status: LogStatus };

const FIRST = { level: "minimum", status: "Success", step: "first" } as const;
const LAST = { level: "minimum", status: "Success", step: "last" } as const;
const RETRY = { level: "minimum", status: "Warning" } as const;
const FAILED = { level: "none", status: "Error" } as const;
const SENDING = { lifeCycleStage: "INBOUND_3" } as const;

// SyncHive's directions are the platform's: what a connector sends is INBOUND.
const KINDS = {
  accepted: { ...FIRST, synchive: { eventCode: "2000N", lifeCycleStage: "INBOUND_2", outcome: "PROCESSING" } },
  sent: { level: "verbose", status: "Success" },
  "sent again": { ...RETRY, synchive: { ...SENDING, eventCode: "5008W", outcome: "RETRYING" } },
  acknowledged: { ...LAST, synchive: { ...SENDING, eventCode: "5000N", outcome: "MESSAGE_DELIVERED" } },
  refused: { ...FAILED, synchive: { ...SENDING, eventCode: "5002E", outcome: "FAILED" } },
  undeliverable: { ...FAILED, synchive: { ...SENDING, eventCode: "4002E", outcome: "FAILED" } },
  withdrawn: {
    level: "minimum",
    status: "Terminated",
    synchive: { ...SENDING, eventCode: "3001N", outcome: "FILTERED" },
  },
  received: { ...FIRST, synchive: { eventCode: "5001N", lifeCycleStage: "OUTBOUND_2", outcome: "PROCESSING" } },
  "received again": { ...RETRY, synchive: { eventCode: "0000W", lifeCycleStage: "OUTBOUND_2", outcome: "RETRYING" } },
  handled: LAST,
  rejected: { ...FAILED, synchive: { eventCode: "0000E", lifeCycleStage: "OUTBOUND_4", outcome: "FAILED" } },
  postponed: { ...RETRY, synchive: { eventCode: "0000W", lifeCycleStage: "OUTBOUND_4", outcome: "RETRYING" } },
  "to be sent again": { ...RETRY, synchive: { ...SENDING, eventCode: "0000W", outcome: "RETRYING" } },
} satisfies Record<string, Kind>;

type Ending = [what: keyof typeof KINDS, error?: RepliedFailure];

/** A record that waits for its id is tried again, and an error code would bar the rest of its log. */
const isPending = ({ code }: RepliedFailure): boolean => code === "IDENTITY_PENDING";

function sentEnding({ error, reply }: Settlement): Ending {
  if (error?.code === "REJECTED") return ["refused", error];
  if (error) return [error.code === "ABORTED" || error.code === "CLEARED" ? "withdrawn" : "undeliverable", error];
  const failure = failureInReply(reply);
  return failure ? [isPending(failure) ? "to be sent again" : "refused", failure] : ["acknowledged"];
}

/** A rejection has only the message of what the handler threw, and a plain object says more in its other fields. */
function withThrownFields(error: SocketGDError): RepliedFailure {
  const thrown = (error.cause as Error | undefined)?.cause;
  return isData(thrown) ? { code: error.code, message: `${error.message}\n${detailsOf(thrown)}` } : error;
}

function receivedEnding({ error, reply }: Settlement): Ending {
  if (error) return ["rejected", withThrownFields(error)];
  const failure = failureInReply(reply);
  return failure ? [isPending(failure) ? "postponed" : "rejected", failure] : ["handled"];
}

function messageObserver(transport: Transport, log: Recorder): Observer {
  function note(ours: boolean, message: ObservedMessage, ...[what, error]: Ending): void {
    const kind: Kind = KINDS[what];
    // A record about a record would never end.
    if (!log.wants(kind.level, kind.status) || message.headers[RECORD_HEADER] !== undefined) return;
    const [here, there] = isHub(transport) ? ["hub", message.name] : [message.name, "peer"];
    log.record({
      level: kind.level,
      status: kind.status,
      step: kind.step,
      synchive: kind.synchive,
      message: `Message "${message.event}" ${what}`,
      interchangeId: interchangeIdOf(message),
      origin: "transport",
      direction: kind.step === "first" || what === "received again" ? "inbound" : "outbound",
      transactionType: message.event,
      sender: ours ? here : there,
      receiver: ours ? there : here,
      content: message.data,
      error: error && `${error.code}: ${error.message}`,
      metadata: { MessageKey: message.key },
    });
  }
  return {
    accepted: (message) => note(true, message, "accepted"),
    transmitted: (message, again) => note(true, message, again ? "sent again" : "sent"),
    settled: (message, settlement) => note(true, message, ...sentEnding(settlement)),
    received: (message) => note(false, message, message.redelivered ? "received again" : "received"),
    answered: (message, settlement) => note(false, message, ...receivedEnding(settlement)),
    duplicatesDropped(count, name) {
      const message = `Dropped ${count} duplicate messages`;
      log.record({
        message,
        level: "verbose",
        status: "Warning",
        origin: "transport",
        interchangeId: name.slice(0, 200),
      });
    },
  };
}

const CONTROLLER_KINDS: Record<string, Kind | undefined> = {
  "task-progress": { level: "verbose", status: "Success" },
  "task-failed": FAILED,
  "record-skipped": RETRY,
};

function controllerActivity({ type, taskId, task, headers, error, detail }: ControllerEvent): Activity {
  const [subject, verb = subject] = type.split("-");
  const what = subject === "task" ? `Task "${task}"` : subject === "record" ? "Record" : "Controller";
  return {
    ...(CONTROLLER_KINDS[type] ?? { level: "standard", status: "Success" }),
    message: `${what} ${verb}`,
    interchangeId: interchangeIdOf({ headers, key: taskId?.slice(0, 200) || "controller" }),
    origin: "controller",
    transactionType: task,
    error,
    // The detail may quote a record, so it goes where content goes.
    content: detail,
    metadata: { TaskId: taskId },
  };
}

/** Logs what a target does. Returns the functions that stop it. */
export function watch(target: Target, transport: Transport, log: Recorder): (() => unknown)[] {
  const stops: (() => unknown)[] = [transport.observe(messageObserver(transport, log))];
  const events = transport.events as unknown as Record<"on" | "off", (name: string, listener: unknown) => void>;
  for (const name of ["reset", "superseded", "warning", "error"]) {
    const kind = name === "error" ? FAILED : RETRY;
    // A listener stops the transport from printing the event, so there is none unless a sink will have it.
    if (!log.wants(kind.level, kind.status)) continue;
    const listener = (error: SocketGDError): void => {
      const about = { origin: "transport", interchangeId: "transport", error: `${error.code}: ${error.message}` };
      log.record({ ...kind, ...about, message: `Transport ${name}: ${error.code}` });
    };
    events.on(name, listener);
    stops.push(() => events.off(name, listener));
  }
  const controller = target as { channel?: unknown; observe?(listener: (event: ControllerEvent) => void): () => void };
  if (controller.channel && controller.observe) {
    stops.push(controller.observe((event) => log.record(controllerActivity(event))));
  }
  return stops;
}
