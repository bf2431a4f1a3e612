// Tells an `identify` that could not reach its backend from one that said no.

/** Bounds the walk through causes, which may form a circle. */
const MAX_ERRORS = 32;

const CODES = new RegExp(
  `^(${[
    // Node's sockets, resolver and HTTP/2. ECONNABORTED and ERR_NETWORK are also axios's.
    "E(CONN(REFUSED|RESET|ABORTED)|TIMEDOUT|SOCKETTIMEDOUT|PIPE|NOTCONN|ADDRNOTAVAIL|MFILE|NFILE|NOBUFS)",
    "E(HOST|NET)(UNREACH|DOWN)|ENETRESET|ENOTFOUND|EAI_AGAIN|ETIMEOUT|ESERVFAIL|EREFUSED",
    "ERR_(NETWORK|SOCKET_CLOSED|SOCKET_CONNECTION_TIMEOUT|TLS_HANDSHAKE_TIMEOUT|STREAM_PREMATURE_CLOSE)",
    "ERR_HTTP2_GOAWAY_SESSION",
    // undici, and so fetch.
    "UND_ERR_((CONNECT|HEADERS|BODY)_TIMEOUT|SOCKET)",
    // PostgreSQL: no connection, too many, a statement or lock timeout, and a server that stops or starts.
    "0800[01346]|53300|57014|55P03|57P0[1235]",
    // mysql and mysql2.
    "PROTOCOL_(CONNECTION_LOST|SEQUENCE_TIMEOUT|ENQUEUE_AFTER_FATAL_ERROR)",
    "ER_(CON_COUNT_ERROR|SERVER_SHUTDOWN|LOCK_WAIT_TIMEOUT|QUERY_TIMEOUT|CLIENT_INTERACTION_TIMEOUT)",
    // Prisma.
    "P(100[128]|1017|2024)",
  ].join("|")})$`,
);

const NAMES = new RegExp(
  `^(${[
    // `AbortSignal.timeout`, and the many libraries that name theirs alike.
    "\\w*TimeoutError",
    // ioredis and node-redis.
    "MaxRetriesPerRequestError|ClusterAllFailedError|SocketClosedUnexpectedlyError|ClientOfflineError",
    "Mongo(Network|(ose)?ServerSelection|PoolCleared)Error|PoolClearedOnNetworkError",
  ].join("|")})$`,
);

/** These have neither a code nor a name. Each is matched from its start, since an application's text may quote one. */
const MESSAGES = new RegExp(
  `^(${[
    // pg and its pool.
    "Connection terminated|timeout exceeded when trying to connect|timeout expired$|Query read timeout",
    "Client has encountered a connection error",
    // mysql2.
    "Can't add new command when connection is in closed state|Queue limit reached",
    // ioredis.
    "Connection is closed\\.|Command timed out|Stream isn't writeable|All sentinels are unreachable",
    "LOADING Redis|CLUSTERDOWN ",
    // mongoose.
    "Operation `.{1,200}` buffering timed out",
  ].join("|")})`,
);

type Fields = Partial<Record<"retry" | "code" | "name" | "codeName" | "message" | "cause" | "errors", unknown>>;

const matches = (pattern: RegExp, text: unknown): boolean => typeof text === "string" && pattern.test(text);

function isNetworkOrTimeout({ code, name, codeName, message }: Fields): boolean {
  return matches(CODES, code) || matches(NAMES, name) || matches(MESSAGES, message) || codeName === "MaxTimeMSExpired";
}

/** Looks at an error and all that it wraps. The outermost `retry` decides, if there is one. */
export function mayPass(thrown: unknown): boolean {
  const errors = [thrown];
  let isPassing = false;
  for (let index = 0; index < Math.min(errors.length, MAX_ERRORS); index++) {
    const error = errors[index] as Fields | null;
    if (typeof error !== "object" || !error) continue;
    if (typeof error.retry === "boolean") return error.retry;
    isPassing ||= isNetworkOrTimeout(error);
    if (error.cause) errors.push(error.cause);
    if (Array.isArray(error.errors)) errors.push(...(error.errors as unknown[]).slice(0, MAX_ERRORS));
  }
  return isPassing;
}
