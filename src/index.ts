/**
 * The public API of Kenosis, a quantizer for ONNX models. Each of the six functions is the command of the same name, and
 * resolves to the object that the command prints under `--json`. A function `name` takes `NameOptions`, and resolves to
 * `NameResult`.
 *
 * @packageDocumentation
 */

export type {
  AblateOptions,
  BenchOptions,
  // Calibration or evaluation samples: paths or globs, or an iterable of `Inputs`.
  DataSource,
  // One preprocessed sample: a tensor for each of the model's input names.
  Inputs,
  InspectOptions,
  // A model: the path or URL of an .onnx file or a folder, or the file's bytes.
  ModelSource,
  // The scheme of each layer, as `savePlan` writes it and `plan` takes it.
  Plan,
  QuantizeOptions,
  TuneOptions,
  ValidateOptions,
} from './common/api/options.js';
// One layer's entry in a `Plan`.
export type { LayerConfig } from './common/api/plan.js';
export type {
  AblateResult,
  BenchResult,
  InspectResult,
  QuantizeResult,
  TuneResult,
  ValidateResult,
} from './common/api/results.js';
// The error that the functions throw for a failure that the caller can fix, and the values of its `code`.
export { type ErrorCode, KenosisError } from './common/errors.js';
// What the `onProgress` callback receives.
export type { Progress } from './common/job.js';
// Compares Q/DQ placement that preserves the runtime's operator fusions with naive placement, on one model.
export { ablate } from './pipeline/commands/ablate.js';
// Measures the latency of several models side by side.
export { bench } from './pipeline/commands/bench.js';
// Describes a model's inputs, outputs and weights, and which of its layers run in INT8.
export { inspect } from './pipeline/commands/inspect.js';
// Quantizes an FP32 model, and evaluates the result against it.
export { quantize } from './pipeline/commands/quantize.js';
// Times this machine's kernels, and fits the cost model from which `quantize` predicts each layer's speed.
export { tune } from './pipeline/commands/tune.js';
// Compares a quantized model's predictions with the FP32 model's, on given samples.
export { validate } from './pipeline/commands/validate.js';
