/** Runs a task in the asynchronous context, as `AsyncLocalStorage` sees it, in which this object was made. */
export interface Context {
  runInAsyncScope<This>(task: (this: This) => void, thisArg?: This): void;
}

export type ContextClass = new (type: string) => Context;

class NoContext implements Context {
  runInAsyncScope<This>(task: (this: This) => void, thisArg?: This): void {
    task.call(thisArg as This);
  }
}

// An import would break every bundle for a page, where there are no such contexts.
const asyncHooks = (globalThis as { process?: Partial<NodeJS.Process> }).process?.getBuiltinModule?.(
  "node:async_hooks",
);

export const SystemContext: ContextClass = asyncHooks?.AsyncResource ?? NoContext;
