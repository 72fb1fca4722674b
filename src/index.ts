export type {
  AblateOptions,
  BenchOptions,
  DataSource,
  Inputs,
  InspectOptions,
  ModelSource,
  QuantizeOptions,
  TuneOptions,
  ValidateOptions,
} from './api/options.js';
export type {
  AblateResult,
  BenchResult,
  InspectResult,
  QuantizeResult,
  TuneResult,
  ValidateResult,
} from './api/results.js';
export { ablate } from './commands/ablate.js';
export { bench } from './commands/bench.js';
export { inspect } from './commands/inspect.js';
export { quantize } from './commands/quantize.js';
export { tune } from './commands/tune.js';
export { validate } from './commands/validate.js';
export { type ErrorCode, KenosisError } from './support/errors.js';
export type { Progress } from './support/job.js';
