import { backoffMs } from "../common/retry.js";

export { systemClock, type Cancel, type Clock } from "../common/clock.js";

export const retryDelayMs = (failures: number): number => backoffMs(failures + 1);
