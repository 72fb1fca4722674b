import type { Choice } from './choices.js';
import type { DataOptions, PreprocessingOptions } from './options.js';

/** The parts that the results of several commands share. */

export interface Preprocessing extends Required<Omit<PreprocessingOptions, 'preset' | 'filter' | 'fill'>> {
  /** Absent for the usual grey. */
  fill?: number[];
  layout: 'NCHW' | 'NHWC';
  channels: number;
  /** Absent from the record of a model that an earlier release wrote, where it was always bilinear. */
  filter?: Choice<'filter'>;
}

/** For each value of the preprocessing, where it came from: a file's path, or plain words such as "flags". */
export type PreprocessingOrigins = Record<keyof Omit<PreprocessingOptions, 'preset' | 'fill'>, string>;

/** What a model that we wrote says of itself, as JSON in its metadata. A stored format: see docs/record.md. */
export interface ModelRecord {
  format: number;
  version: string;
  target: string;
  preprocessing: Preprocessing | null;
  inputs: NonNullable<DataOptions['inputs']>;
  /** Only where the samples were recordings. */
  sampleRate?: number;
  /** Only where the model takes a picture's bytes, channels last, at this input. `preprocessing` is then that of its source. */
  byteInput?: string;
}

/** Where the samples that fidelity was measured on came from. */
export type MeasuredOn = 'eval' | 'held-out' | 'calibration' | typeof SYNTHETIC;

/** The value of `MeasuredOn` for a model that had no real samples, and ran on generated inputs. */
export const SYNTHETIC = 'made-up';

/** The samples that `quantize` or `ablate` measured fidelity on. */
export interface SampleOrigin {
  on: MeasuredOn;
  /** True only if none of them calibrated the model or chose its plan. */
  heldOut: boolean;
}

export interface OutputFidelity {
  name: string;
  /** 10·log10(signal / error) over all samples, within ±99 dB. Where the output has unlike parts, of the worst. */
  sqnr: number;
  /** Only where a level, or a few large series, would hide the others: the SQNR of the worst tenth, each about its own mean. */
  worstTenth?: number;
  /** The mean over samples. */
  cosine: number;
  worstCosine: number;
  /** Per cent of samples with the same top class. Null unless the output is one score for each class. */
  top1Agreement: number | null;
  /** Per cent of samples whose FP32 top class is among the other model's top five. */
  top5Agreement: number | null;
  /** It holds integers such as class numbers. Its SQNR then says little, and counts only if no other output has one. */
  indices: boolean;
  /** False where the figures above were not earned, as when the output was empty on every sample. */
  measured: boolean;
}

/** How far two models agree on one answer. */
export interface TaskAgreement {
  kind: Choice<'task'>;
  /** In per cent. Null for `images` and `none`, and where there was no answer to judge. */
  agreement: number | null;
  /** How many answers it rests on: samples, or the detections or scores of both models. */
  count: number;
  /** Where the agreement on all such samples lies, with 95 % confidence. */
  interval?: [number, number];
  /** Why the agreement is no evidence, in plain words. */
  doubt?: string;
  /** The mean, for `embeddings`. */
  cosine?: number;
  /** In dB, for `images`. */
  psnr?: number;
  /** For `tokens`: the mean Kullback-Leibler divergence from FP32's, in nats. */
  divergence?: number;
  /** In dB, for `speech`: the mean distance between the mel spectrograms, once they are aligned in time. */
  spectralDistance?: number;
}

/** An output, or some columns of one, that no agreement covers. It is judged by its own error. */
export interface UncoveredOutput {
  output: string;
  /** Null for the whole output. */
  columns: number[] | null;
  /** `answer` is one that has no agreement, or whose kind is too uncertain a guess to rely on. */
  meaning: 'unknown' | 'state' | 'answer';
  /** Against how far its values vary, of its worst column. Null where it was always empty. */
  sqnr: number | null;
  broken: boolean;
}

/** How far two models give the same answers. The figures are those of the answer that does worst. */
export interface AgreementSummary extends TaskAgreement {
  /** Every answer, the worst first. `guessed` says that its kind rests on shapes and values alone. */
  each: (TaskAgreement & { outputs: string[]; guessed: boolean })[];
  uncounted: UncoveredOutput[];
}

/** What one output, or some columns of one, means. */
export interface OutputMeaning {
  output: string;
  /** Null for the whole output. */
  columns: number[] | null;
  meaning: Exclude<Choice<'task'>, 'none'> | 'state' | 'unknown';
  /** Its part in that answer, and the evidence for it, in plain words. Neither is a stable identifier. */
  role: string;
  from: string;
  guessed: boolean;
}

export interface Fidelity {
  samples: number;
  answers: AgreementSummary;
  outputs: OutputFidelity[];
  /** Absent where the model ran on the CPU as it is. */
  ranOn?: 'webgpu' | 'cpu with float16 rounding';
  /** Why the samples prove nothing of the model, in plain words. Absent where they do. */
  unearned?: string;
}

/** Top-1 accuracy in per cent, on the first output that is class scores. */
export interface Accuracy {
  output: string;
  /** How many samples had a label. */
  samples: number;
  /** What was added to each label to make it the model's class: -1, 0 or 1. */
  labelOffset: number;
  fp32: number;
  int8: number;
}

export interface WorstSample {
  sample: string;
  /** On the output where it does worst. */
  sqnr: number;
  cosine: number;
  /** The top class of each model, where the output is class scores. */
  fp32Class: number | null;
  int8Class: number | null;
}

/** What ONNX Runtime's CPU provider really runs, after its own fusions. */
export interface KernelCounts {
  integerConvs: number;
  floatConvs: number;
  /** Gemms count as MatMuls. */
  integerMatMuls: number;
  floatMatMuls: number;
  operators: Record<string, number>;
}

export interface FloatLayer {
  name: string;
  operator: string;
  /** In plain words. Not a stable identifier. */
  reason: string;
}

/** Neighbouring layers that the choice of precision left in float. */
export interface FloatRegion {
  first: string;
  last: string;
  layers: number;
  /** In plain words. Not a stable identifier. */
  reason: string;
}

/** How a written model stores its constants, in counts of values. */
export interface StoredWeights {
  int4: number;
  int8: number;
  float16: number;
  float32: number;
  /** Biases in int32, shapes and the like. */
  other: number;
  /** The large constants that are not int8. The reason is in plain words, and is not a stable identifier. */
  largeFloats: { name: string; type: string; bytes: number; reason: string }[];
}

/** A layer whose weights are in blocks. A table has no block size, and nor has a layer with one scale for each output. */
export interface LayerBits {
  name: string;
  operator: string;
  bits: 4 | 8;
  blockSize: number | null;
}

export interface LayerAudit {
  integerLayers: { name: string; operator: string }[];
  floatLayers: FloatLayer[];
  /** The layers that can give wrong sums on x64 CPUs without VNNI. */
  saturatingLayers: string[];
  /** Faults that do not stop a layer from fusing, and make it compute wrong values. */
  faults: FloatLayer[];
}

export interface Latency {
  medianMs: number;
  /** The spread: a tenth of the runs were faster than the first, and a tenth slower than the second. */
  p10Ms: number;
  p90Ms: number;
  fps: number;
  /** How many times as fast as the first model: the median of the ratios within each round. */
  speedup: number;
  /** The rounds disagreed too much for the speed-up to be trusted. */
  noisy: boolean;
}

/** The median time of each kernel on one thread, the slowest first. */
export interface Profile {
  totalMs: number;
  /** Per cent of the time that is spent outside integer Conv and MatMul kernels. */
  outsideIntegerLayers: number;
  operators: { operator: string; count: number; ms: number }[];
  layers: { name: string; operator: string; ms: number }[];
}

/** What each of two models writes after a prompt, when it takes its top token each time. */
export interface Continuation {
  prompt: string;
  fp32: string;
  int8: string;
}
