/**
 * The measurements that the results of several commands share. These are public JSON fields, so their names are stable.
 * A string that is described as "prose" is meant for people, and its wording may change between releases.
 * A field named `int8` describes the quantized model, whatever its precision. choices.ts explains the task names.
 */

import type { Choice } from './choices.js';
import type { DataOptions, PreprocessingOptions, RecordedOptions } from './options.js';

/** The complete image preprocessing that was used, after flags, config files and presets were combined. */
export interface Preprocessing extends Required<Omit<PreprocessingOptions, 'preset' | 'filter' | 'fill'>> {
  /** The padding colour. Absent for the default grey. */
  fill?: number[];
  layout: 'NCHW' | 'NHWC';
  channels: number;
  /** The resampling filter. Absent from the record of a model from an early release, which always used bilinear. */
  filter?: Choice<'filter'>;
}

/** Where each preprocessing value came from: a file's path, or prose such as "flags". */
export type PreprocessingOrigins = Record<keyof Omit<PreprocessingOptions, 'preset' | 'fill'>, string>;

/** The JSON that Kenosis stores in the metadata of each model that it writes. docs/reference/formats.md specifies it. */
export interface ModelRecord {
  /** The version of this JSON format. */
  format: number;
  /** The version of Kenosis. */
  version: string;
  /** The `--target` for which the model was quantized. */
  target: string;
  /** The image preprocessing of the calibration samples. Null unless they were images. */
  preprocessing: Preprocessing | null;
  /** The fixed values, by name, of the model's inputs for which the samples gave no tensor. */
  inputs: NonNullable<DataOptions['inputs']>;
  /** The sample rate in Hz. Present only if the samples were audio. */
  sampleRate?: number;
  /** The name of the input that takes raw NHWC uint8 pixels, if any. `preprocessing` then describes the source model's input. */
  byteInput?: string;
  /** The options that produced the model, without paths. Absent from the records of releases before 1.0. */
  options?: RecordedOptions;
  /**
   * Each weighted layer of the source model, with its scheme. `node` is the name of the node that computes it, if that
   * differs from the layer's. Absent from the records of releases before 1.0.
   */
  layers?: (Omit<SourceLayer, 'reason'> & { node?: string })[];
}

/**
 * The evaluation samples: the `--eval` set, the `--calib` samples that calibration did not use, the calibration set
 * itself, or synthetic samples.
 */
export type MeasuredOn = 'eval' | 'held-out' | 'calibration' | typeof SYNTHETIC;

/** The value of `MeasuredOn` for a model that had no real samples, and ran on generated inputs. */
export const SYNTHETIC = 'made-up';

/** Which samples `quantize` or `ablate` evaluated on. */
export interface SampleOrigin {
  on: MeasuredOn;
  /**
   * True only if none of those samples calibrated the model or helped to choose its layers' precisions. It can therefore
   * be false even if `on` is 'held-out', which only names their source.
   */
  heldOut: boolean;
}

/** The numerical error of one output, against the FP32 model's. */
export interface OutputFidelity {
  name: string;
  /**
   * 10·log10(signal energy / error energy) over all samples, within ±99 dB. If the output's columns hold different
   * quantities, such as boxes and scores, each group of columns has its own SQNR, and this is the lowest.
   */
  sqnr: number;
  /**
   * Present only if the output holds time series, such as forecasts: the SQNR in dB that the worst 10% of the series
   * fall below, with each series' mean removed. In `sqnr`, the series with the largest values would dominate.
   */
  worstTenth?: number;
  /** The mean cosine similarity over the samples. */
  cosine: number;
  /** The lowest cosine similarity of any sample. */
  worstCosine: number;
  /** The percentage of samples with the same top class. Null unless the output is one score for each class. */
  top1Agreement: number | null;
  /** The percentage of samples whose FP32 top class is among the quantized model's top five. */
  top5Agreement: number | null;
  /**
   * Whether the output holds integers such as class ids. Checks then ignore its SQNR, unless all measured outputs hold
   * integers.
   */
  indices: boolean;
  /** False if the figures above are meaningless, as when the output was empty on every sample. */
  measured: boolean;
}

/** How well the two models' predictions agree, by the metric of one task. */
export interface TaskAgreement {
  /** The task. */
  kind: Choice<'task'>;
  /** The agreement as a percentage. Null if there were no predictions, and for `images` (image-to-image) and `none`. */
  agreement: number | null;
  /** How many predictions were compared: samples, tokens, or the detections or scores of both models. */
  count: number;
  /** The 95% confidence interval of `agreement`. */
  interval?: [number, number];
  /** Why the agreement is weak evidence, as when FP32 always predicted one class. Prose. */
  doubt?: string;
  /** For `embeddings`: the mean cosine similarity. */
  cosine?: number;
  /** For `images` (image-to-image): the PSNR in dB. */
  psnr?: number;
  /** For `tokens` (language models): the mean KL divergence from FP32's distribution, in nats. */
  divergence?: number;
  /** For `speech` (synthesis): the mean distance in dB between the time-aligned mel spectrograms. */
  spectralDistance?: number;
}

/** An output, or some columns of one, that no task metric covers. It is checked by its SQNR instead. */
export interface UncoveredOutput {
  output: string;
  /** The indices of those columns. Null for the whole output. */
  columns: number[] | null;
  /**
   * - `unknown`: nothing shows what it holds.
   * - `state`: it is fed back as an input of the next call.
   * - `answer`: it holds predictions, but their task has no agreement metric, or was guessed with too little certainty.
   */
  meaning: 'unknown' | 'state' | 'answer';
  /** The SQNR in dB of its worst column, relative to how much its values vary. Null if it was always empty. */
  sqnr: number | null;
  /** Whether the error is so large that the output is unusable. */
  broken: boolean;
}

/**
 * The agreement of a whole model. A model may have several *heads*, each being the outputs that hold one task's
 * predictions. The inherited fields are those of the head that agrees least.
 */
export interface AgreementSummary extends TaskAgreement {
  /** Every head, the worst first. `guessed` means that its task was inferred from shapes and values alone. */
  each: (TaskAgreement & { outputs: string[]; guessed: boolean })[];
  /** The outputs that none of those heads covers, and that therefore do not count toward the agreement. */
  uncounted: UncoveredOutput[];
}

/** What one output, or some columns of one, is taken to hold. */
export interface OutputMeaning {
  output: string;
  /** The indices of those columns. Null for the whole output. */
  columns: number[] | null;
  /** The task that it belongs to, or `state` if it is fed back as an input. */
  meaning: Exclude<Choice<'task'>, 'none'> | 'state' | 'unknown';
  /** Its role in that task, such as boxes or scores. Prose. */
  role: string;
  /** The evidence for the task, such as a config file. Prose. */
  from: string;
  /** Whether the task was inferred from shapes and values alone. */
  guessed: boolean;
}

/** The comparison of a quantized model's outputs with the FP32 model's. */
export interface Fidelity {
  /** How many samples were compared. */
  samples: number;
  /** The agreement of the predictions. */
  answers: AgreementSummary;
  /** The numerical error of each output. */
  outputs: OutputFidelity[];
  /** How the quantized model was run. Absent if it ran unchanged on the CPU. */
  ranOn?: 'webgpu' | 'wasm' | 'cpu with float16 rounding';
  /** Why these figures are unreliable, as when the samples were synthetic. Prose. Absent if they are reliable. */
  unearned?: string;
}

/** The accuracy of both models, against labels or by the user's own metric. */
export interface Accuracy {
  /** What was measured. `top-1` and `mAP50-95` are percentages, and `custom` is the value of the `metric` option. */
  metric: 'top-1' | 'mAP50-95' | 'custom';
  /** The FP32 model's accuracy. */
  fp32: number;
  /** The quantized model's accuracy. */
  int8: number;
  /** `fp32` minus `int8`. */
  drop: number;
  /** With labels: the paired 95% confidence interval of `drop`. */
  interval?: [low: number, high: number];
  /** With labels: how many samples had one. */
  samples?: number;
  /** For a detector: mAP at an IoU of 0.5, as a percentage. */
  map50?: { fp32: number; int8: number };
  /** For top-1: the output that holds the class scores. */
  output?: string;
  /** For top-1: what was added to each label to make it the model's class id. It is -1, 0 or 1, as for a background class. */
  labelOffset?: number;
}

/** One of the samples on which the FP32 and the quantized model differ most. */
export interface WorstSample {
  /** The sample's name, usually its path. */
  sample: string;
  /** The SQNR in dB of the sample's worst output. */
  sqnr: number;
  cosine: number;
  /** Each model's top class. Null unless the output holds class scores. */
  fp32Class: number | null;
  int8Class: number | null;
}

/**
 * Counts of the kernels that ONNX Runtime's CPU provider runs after its own fusions. They include the nodes that Kenosis
 * adds or splits, so they can differ from the number of layers in the source model.
 */
export interface KernelCounts {
  integerConvs: number;
  floatConvs: number;
  /** Gemms count as MatMuls, here and in `floatMatMuls`. */
  integerMatMuls: number;
  floatMatMuls: number;
  /** The count of each operator type. */
  operators: Record<string, number>;
}

/** What became of one weighted layer of the source model, however rewrites split or merged it. */
export interface SourceLayer {
  /** Its PyTorch module path if the source model has one, and otherwise its node's name or its first output's. */
  name: string;
  /** The operator type in the source model. */
  operator: string;
  /** Its scheme, such as `w8a8-static`, or `removed` if the written model does not need it. docs/reference/schemes.md lists the schemes. */
  scheme: string;
  /** Why the layer computes in float. Prose. Absent for a quantized layer, an embedding, and a layer that computes in FP16. */
  reason?: string;
}

/** How many of the `calib` samples were used, and why not more. */
export interface CalibrationUsage {
  /** How many samples calibrated the model. It is 0 without `calib`. */
  samples: number;
  /** Whether the scales of quantization-aware training were kept. Samples then calibrate only the tensors that had none. */
  trainedScales?: true;
  /**
   * How many samples `calib` holds. Absent if the count reaches the `samples` option, since the rest may not have been
   * read.
   */
  available?: number;
  /**
   * Why no more were used. Absent if all were.
   * - `samples-option`, `default-limit`: the limit that `samples` sets, or its default for this model.
   * - `held-out`: the others were kept for evaluation.
   * - `converged`: the model is a transformer, and these samples held enough tokens for its statistics.
   */
  limitedBy?: 'samples-option' | 'default-limit' | 'held-out' | 'converged';
  /** The paths of the damaged files that were skipped. */
  skipped: string[];
}

/** A node of a quantized graph that computes in float. `LayerAudit.faults` reuses this shape for faulty integer layers. */
export interface FloatLayer {
  name: string;
  operator: string;
  /** Why it computes in float, or what its fault is. Prose. */
  reason: string;
}

/** A run of consecutive layers that mixed-precision selection kept in float for one reason. */
export interface FloatRegion {
  /** The names of the run's first and last layers. */
  first: string;
  last: string;
  /** How many layers it has. */
  layers: number;
  /** Why they compute in float. Prose. */
  reason: string;
}

/** How many of a written model's constant values are stored in each type. */
export interface StoredWeights {
  int4: number;
  int8: number;
  float16: number;
  float32: number;
  /** The values of any other type, such as int32 biases and int64 shapes. */
  other: number;
  /** The large constants that are still stored as floats. `reason` is prose. */
  largeFloats: { name: string; type: string; bytes: number; reason: string }[];
}

/** The bit width of a matrix in a model with group-wise or dynamic quantization. */
export interface LayerBits {
  name: string;
  operator: string;
  bits: 4 | 8;
  /** The group size. Null for per-channel scales, and for an embedding table. */
  blockSize: number | null;
}

/**
 * Which layers of a quantized model ONNX Runtime really runs with integer kernels, and which layers may compute wrong
 * values.
 */
export interface LayerAudit {
  integerLayers: { name: string; operator: string }[];
  floatLayers: FloatLayer[];
  /** The layers whose int16 intermediate sums can saturate on x64 CPUs without VNNI, and give wrong results. */
  saturatingLayers: string[];
  /** The layers that fuse into an integer kernel but compute wrong values, as with a bias at the wrong scale. */
  faults: FloatLayer[];
}

/** The latency of one model, measured in rounds that alternate between the models being compared. */
export interface Latency {
  medianMs: number;
  /** The 10th and 90th percentiles. */
  p10Ms: number;
  p90Ms: number;
  /** Inferences per second. */
  fps: number;
  /** The speed-up over the first model: the median of the ratios within each round. */
  speedup: number;
  /** Whether the rounds disagreed too much for `speedup` to be trusted. */
  noisy: boolean;
}

/** The median time of each kernel on one thread, by operator type and by layer. Both lists have the slowest first. */
export interface Profile {
  totalMs: number;
  /** The percentage of the time that is spent outside integer Conv and MatMul kernels. */
  outsideIntegerLayers: number;
  operators: { operator: string; count: number; ms: number }[];
  layers: { name: string; operator: string; ms: number }[];
}

/** The text that each model generates after a prompt, with greedy decoding. */
export interface Continuation {
  prompt: string;
  fp32: string;
  int8: string;
}
