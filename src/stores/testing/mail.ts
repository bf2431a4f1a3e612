import { appendOf, check, commitOf, count, mail, mailIds, NO_BACKLOG, own, same, sleep, statusOf } from "./kit.js";
import type { Cases } from "./kit.js";

const ALL = 1e12;

export const mailCases: Cases = {
  async "append: creates the name, and keeps mail in the order it came"(store) {
    const pieces = [mail("z", "one", 2), mail("10", "", 0), mail("9"), mail("a: {*}|,".padEnd(100, "x"), "four", 5)];
    same(await store.append("a", appendOf(pieces.slice(0, 3))), "appended", "append succeeds");
    await store.append("a", appendOf(pieces.slice(3)));
    const { owner, mailbox } = await statusOf(store, "a");
    same([owner, mailbox.messages, mailbox.bytes], [undefined, 8, 8], "the mailbox is counted, and has no owner");
    const { token } = await own(store, "a");
    same(await store.readMail("a", { token, sequence: 0 }, ALL), pieces, "mail comes oldest first");
  },

  async "append: a writer's old sequence is a repeat"(store) {
    const send = (name: string, writer: string, sequence: number, id: string) =>
      store.append(name, appendOf([mail(id)], { writer, sequence }));
    await send("a", "w", 9, "1");
    same(await send("a", "w", 9, "1"), "appended", "a repeat succeeds");
    await send("a", "w", 12, "2");
    same(await send("a", "w", 10, "late"), "appended", "a lower sequence is a repeat");
    await send("a", "w", 12, "2");
    await send("a", "other", 1, "3");
    await send("b", "w", 1, "4");
    same(await mailIds(store, "a"), ["1", "2", "3"], "repeats add nothing, and each writer counts for itself");
    same(await mailIds(store, "b"), ["4"], "each name counts for itself");
    same((await statusOf(store, "a")).mailbox.messages, 3, "repeats are not counted");
  },

  async "append: a repeat is known after the mail is taken and the name forgotten"(store) {
    const append = appendOf([mail("m")]);
    await store.append("a", append);
    const { token } = await own(store, "a");
    await store.readMail("a", { token, sequence: 0 }, ALL);
    await store.commit("a", commitOf(token, 1, {}, { takeMail: ["m"] }));
    await store.append("a", append);
    same(await mailIds(store, "a"), [], "taken mail does not come back");
    await store.release("a", token, true);
    same(await store.append("a", append), "appended", "the repeat succeeds");
    same(await mailIds(store, "a"), [], "a forgotten name's mail does not come back");
  },

  async "append: full when the mailbox already holds the limit"(store) {
    for (const [name, limit] of Object.entries({ count: { maxMessages: 4 }, size: { maxBytes: 4 } })) {
      await store.append(name, appendOf([mail("1", "abc", 3)], limit));
      const filling = appendOf([mail("2", "d", 1), mail("3", "ef", 2)], limit);
      same(await store.append(name, filling), "appended", "an append may pass the limit");
      same(await store.append(name, filling), "appended", "a repeat succeeds even in a full mailbox");
      await store.withdraw(name, "3");
      const refused = appendOf([mail("4")], limit);
      same(await store.append(name, refused), "full", "exactly the limit is full");
      same(await mailIds(store, name), ["1", "2"], "a refused append writes nothing");
      await store.withdraw(name, "1");
      await store.append(name, refused);
      same(await mailIds(store, name), ["2", "4"], "a refused append is no repeat when it is tried again");
    }
  },

  async "append: simultaneous writers lose nothing and keep to the limit"(store) {
    const appends = count(40, (i) => appendOf([mail(`${i}a`), mail(`${i}b`)], { maxMessages: 60 }));
    const results = await Promise.all(appends.map((append) => store.append("a", append)));
    const accepted = appends.filter((_, i) => results[i] === "appended").flatMap((append) => append.mail);
    same(accepted.length, 60, "the limit holds");
    const ids = await mailIds(store, "a");
    same([...ids].sort(), accepted.map(({ id }) => id).sort(), "what was accepted is there");
    const together = ids.every((id, i) => id === ids[i - (i % 2)].slice(0, -1) + "ab"[i % 2]);
    check(together, "one append's mail stays together");
  },

  async "readMail: stops once maxBytes is reached, and removes nothing"(store) {
    const pieces = [mail("1", "aaaa"), mail("2", "bbbb"), mail("3", "cccc")];
    const fence = { token: (await own(store, "a")).token, sequence: 0 };
    same(await store.readMail("a", fence, ALL), [], "an empty mailbox");
    await store.append("a", appendOf(pieces));
    for (const [maxBytes, length] of Object.entries({ 0: 0, 1: 1, 4: 1, 5: 2, 8: 2, 99: 3 })) {
      same(await store.readMail("a", fence, Number(maxBytes)), pieces.slice(0, length), `maxBytes ${maxBytes}`);
    }
    const { token } = await own(store, "a");
    same(await store.readMail("a", { token, sequence: 0 }, ALL), pieces, "the next owner reads what was not taken");
  },

  async "readMail: is fenced, and a refused read marks nothing"(store) {
    const old = await own(store, "a");
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1));
    await store.append("a", appendOf([mail("m")]));
    for (const maxBytes of [0, ALL]) {
      same(await store.readMail("a", { token: old.token, sequence: 0 }, maxBytes), "superseded", "an old token");
      same(await store.readMail("a", { token, sequence: 2 }, maxBytes), "lost", "a commit that the store lacks");
      same(await store.readMail("a", { token: token + 1, sequence: 0 }, maxBytes), "lost", "a token it never gave");
      same(await store.readMail("gone", { token, sequence: 0 }, maxBytes), "lost", "a missing name");
    }
    same(await store.readMail("a", { token, sequence: 0 }, 0), [], "a commit may be ahead of its confirmation");
    same(await store.withdraw("a", "m"), true, "the mail is still unread");
  },

  async "commit: takes mail, and says whether more waits"(store) {
    const { token } = await own(store, "a");
    await store.append("a", appendOf([mail("1", "aa", 2), mail("2", "", 0), mail("3", "ccc", 3)]));
    await store.readMail("a", { token, sequence: 0 }, ALL);
    const take = (sequence: number, ...takeMail: string[]) =>
      store.commit("a", commitOf(token, sequence, {}, { takeMail }));
    same(await take(1, "unknown", "3"), "mail", "mail waits");
    same(await take(1, "unknown", "3"), "mail", "a repeat says so too");
    same(await mailIds(store, "a"), ["1", "2"], "only the named mail is taken");
    const { mailbox } = await statusOf(store, "a");
    same([mailbox.messages, mailbox.bytes], [2, 2], "taken mail is no longer counted");
    same(await take(2, "1", "3"), "mail", "mail without messages or bytes is mail");
    same(await take(3, "2"), "committed", "nothing waits");
    same((await statusOf(store, "a")).mailbox, NO_BACKLOG, "an emptied mailbox");
  },

  async "commit: takes 2,000 pieces of mail at once"(store) {
    const pieces = count(2000, (i) => mail(`${i}`));
    await store.append("a", appendOf(pieces));
    const { token } = await own(store, "a");
    same(await store.readMail("a", { token, sequence: 0 }, ALL), pieces, "all of it is read, in order");
    const takeMail = pieces.map(({ id }) => id);
    same(await store.commit("a", commitOf(token, 1, {}, { takeMail })), "committed", "all of it is taken");
  },

  async "withdraw: deletes only mail that no owner has read"(store) {
    await store.append("a", appendOf([mail("1"), mail("2"), mail("3")]));
    const { token } = await own(store, "a");
    await store.readMail("a", { token, sequence: 0 }, 2);
    await store.readMail("a", { token, sequence: 0 }, 1);
    await store.peek("a");
    const next = await own(store, "a");
    same(await store.withdraw("a", "2"), false, "read mail stays read, across a shorter read and a new owner");
    same(await store.withdraw("a", "3"), true, "peek marks nothing");
    same(await store.withdraw("a", "unknown"), false, "unknown mail");
    same(await store.withdraw("gone", "1"), false, "a missing name");
    same(await store.describe("gone"), undefined, "withdraw creates nothing");
    same(await mailIds(store, "a"), ["1", "2"], "only withdrawn mail is gone");
    same((await statusOf(store, "a")).mailbox.messages, 2, "withdrawn mail is no longer counted");

    await store.commit("a", commitOf(next.token, 1, {}, { takeMail: ["1", "2"] }));
    same(await store.withdraw("a", "1"), false, "taken mail");
    await store.append("a", appendOf([mail("4")]));
    same(await store.withdraw("a", "4"), true, "new mail in an emptied mailbox is unread");
  },

  async "withdraw: racing a read, exactly one of them gets the mail"(store) {
    for (let round = 0; round < 10; round++) {
      const name = `name-${round}`;
      const { token } = await own(store, name);
      await store.append(name, appendOf([mail("m")]));
      const early = round % 2 ? store.withdraw(name, "m") : undefined;
      const reading = store.readMail(name, { token, sequence: 0 }, ALL);
      const [withdrawn, read] = await Promise.all([early ?? store.withdraw(name, "m"), reading]);
      same(read, withdrawn ? [] : [mail("m")], "withdrawn mail is never read");
    }
  },

  async "describe: the mailbox's oldestAt follows its oldest mail"(store) {
    const oldestAt = async () => (await statusOf(store, "a")).mailbox.oldestAt;
    await store.append("a", appendOf([mail("1")]));
    const first = await oldestAt();
    check(Math.abs(first - Date.now()) < 86_400_000, "oldestAt is in epoch milliseconds");
    await sleep(20);
    await store.append("a", appendOf([mail("2")]));
    same(await oldestAt(), first, "newer mail does not move it");
    await store.withdraw("a", "1");
    check((await oldestAt()) > first, "it moves on when the oldest mail goes");
  },
};
