/**
 * The public API of Kenosis, a quantizer for ONNX models. Each of the six functions is the command of the same name, and
 * resolves to the object that the command prints under `--json`. A function `name` takes `NameOptions`, and resolves to
 * `NameResult`.
 *
 * @packageDocumentation
 */

export type { TuneResult } from './common/api/device.js';
export type {
  Accuracy,
  AgreementSummary,
  CalibrationUsage,
  Continuation,
  Fidelity,
  FloatLayer,
  FloatRegion,
  KernelCounts,
  Latency,
  LayerAudit,
  LayerBits,
  ModelRecord,
  OutputFidelity,
  OutputMeaning,
  Preprocessing,
  Profile,
  SampleOrigin,
  SourceLayer,
  StoredWeights,
  TaskAgreement,
  UncoveredOutput,
  WorstSample,
} from './common/api/measures.js';
export type * from './common/api/options.js';
export type * from './common/api/plan.js';
export type * from './common/api/results.js';
export type * from './common/api/unions.js';
export { type ErrorCode, KenosisError } from './common/errors.js';
export type { JobOptions, Progress } from './common/job.js';
export type { TensorElements } from './common/tensor-elements.js';
export { ablate } from './pipeline/commands/ablate.js';
export { bench } from './pipeline/commands/bench.js';
export { inspect } from './pipeline/commands/inspect.js';
export { quantize } from './pipeline/commands/quantize.js';
export { tune } from './pipeline/commands/tune.js';
export { validate } from './pipeline/commands/validate.js';
