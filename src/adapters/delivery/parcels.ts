// A parcel is what one attempt sends: one record, or a list of them for a destination that takes lists.
import type { Row } from "../../index.js";
import type { DeliveryError } from "./failures.js";
import type { QueuedRecord } from "./types.js";

const MAX_LIST_RECORDS = 500;
const MAX_LIST_BYTES = 1024 * 1024;

/** A FinalFailure says why a record was given up. */
export interface FinalFailure {
  readonly error: DeliveryError;
  readonly attempts: number;
}

export interface LoadedRow extends Row {
  /** In a short backlog, the record waits here for its first attempt. */
  decoded: QueuedRecord | undefined;
  readonly finalFailure: FinalFailure | undefined;
  /** Rows with the same address may share a list. One with none is sent alone. */
  listAddress: string | undefined;
}

/** A KeyGroup holds the records of one key. Only one parcel at a time has any of them, and it has the first. */
export interface KeyGroup {
  readonly key: string;
  readonly rows: LoadedRow[];
  /** A parcel that failed waits here, with its first group, so that its repeat is the same request. */
  retry: Parcel | undefined;
  nextReady: KeyGroup | undefined;
}

export interface Parcel {
  readonly rows: LoadedRow[];
  /** This many of the rows are from each group. */
  readonly groups: Map<KeyGroup, number>;
  attempts: number;
}

/** These groups wait for their turn. They are a linked list, because a long Set is slow to give up its first entry. */
export class ReadyGroups {
  private first: KeyGroup | undefined;
  private last: KeyGroup | undefined;

  get isEmpty(): boolean {
    return !this.first;
  }

  add(group: KeyGroup): void {
    if (this.first && this.last) this.last.nextReady = group;
    else this.first = group;
    this.last = group;
  }

  /** Takes out the groups of the next parcel. There must be one. */
  takeParcel(): Parcel {
    const parcel: Parcel = { rows: [], groups: new Map(), attempts: 0 };
    const { rows, groups } = parcel;
    let bytes = 0;
    const fits = ({ listAddress, value }: LoadedRow): boolean =>
      listAddress !== undefined &&
      listAddress === rows[0].listAddress &&
      rows.length < MAX_LIST_RECORDS &&
      bytes + value.length <= MAX_LIST_BYTES;
    for (let group = this.first; group; group = this.first) {
      const { retry } = group;
      if (rows.length > 0 && (retry || !fits(group.rows[0]))) break;
      this.first = group.nextReady;
      group.nextReady = group.retry = undefined;
      if (retry) return retry;
      let count = 0;
      do {
        rows.push(group.rows[count]);
        bytes += group.rows[count++].value.length;
      } while (count < group.rows.length && fits(group.rows[count]));
      groups.set(group, count);
    }
    return parcel;
  }
}
