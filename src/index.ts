/**
 * The public API of Kenosis, a quantizer for ONNX models. Each of the six functions is the command of the same name, and
 * resolves to the object that the command prints under `--json`.
 *
 * @packageDocumentation
 */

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
} from './common/api/options.js';
export type {
  AblateResult,
  BenchResult,
  InspectResult,
  QuantizeResult,
  TuneResult,
  ValidateResult,
} from './common/api/results.js';
export { type ErrorCode, KenosisError } from './common/errors.js';
export type { Progress } from './common/job.js';
export { ablate } from './pipeline/commands/ablate.js';
export { bench } from './pipeline/commands/bench.js';
export { inspect } from './pipeline/commands/inspect.js';
export { quantize } from './pipeline/commands/quantize.js';
export { tune } from './pipeline/commands/tune.js';
export { validate } from './pipeline/commands/validate.js';
