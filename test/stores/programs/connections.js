/** Runs in a page before its scripts. `killConnections()` then ends every IndexedDB connection, with no event. */
export function trackConnections() {
  const connections = [];
  const { open } = IDBFactory.prototype;
  IDBFactory.prototype.open = function (...args) {
    const request = open.apply(this, args);
    request.addEventListener("success", () => connections.push(request.result));
    return request;
  };
  globalThis.killConnections = () => connections.splice(0).forEach((connection) => connection.close());
}
