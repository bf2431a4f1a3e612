/**
 * A handler that has this property finds a function under it in each `info`. That says whether the sender could still
 * hear of a rejection. Once it cannot, the name's next owner gets the message, or its sender has given it up.
 */
export const IS_HEARD = Symbol.for("socketgd.isHeard");
