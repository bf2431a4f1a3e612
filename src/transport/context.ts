/** Runs a task in the asynchronous context, as `AsyncLocalStorage` sees it, in which this object was made. */
export interface Context {
  runInAsyncScope(task: () => void): void;
}

export type ContextClass = new (type: string) => Context;

class NoContext implements Context {
  runInAsyncScope(task: () => void): void {
    task();
  }
}

// An import would break every bundle for a page, where there are no such contexts.
const asyncHooks = (globalThis as { process?: Partial<NodeJS.Process> }).process?.getBuiltinModule?.(
  "node:async_hooks",
);

export const SystemContext: ContextClass = asyncHooks?.AsyncResource ?? NoContext;
