import type { JobOptions } from '../job.js';
import type { TensorElements } from '../tensor-elements.js';
import type { Choice } from './choices.js';

/** A path, a `file:` URL, or the bytes of a model with no external data. */
export type ModelSource = string | FileUrl | Uint8Array | ArrayBuffer;

/** A `URL`, in terms that need neither Node's types nor the DOM's. */
interface FileUrl {
  readonly href: string;
  readonly protocol: string;
}

/** One sample, by input name. The tensors of onnxruntime-node fit. */
export type Inputs = Record<string, { readonly dims: readonly number[]; readonly data: TensorElements }>;

/** Folders, files, archives, lists of paths or globs, or else samples that are ready to feed. */
export type DataSource = string | readonly string[] | AsyncIterable<Inputs> | Iterable<Inputs>;

export interface PreprocessingOptions {
  preset?: Choice<'preset'>;
  /** Height and width. Needed only where the model leaves them open. */
  size?: [number, number];
  resize?: Choice<'resize'>;
  /** The share of the short side that a centre crop keeps. */
  cropFraction?: number;
  filter?: Choice<'filter'>;
  /** The level of 0..255 that pads a picture: one, or one each for red, green and blue. */
  fill?: number[];
  /** On values in 0..1, in the model's channel order. */
  mean?: number[];
  std?: number[];
  bgr?: boolean;
}

export interface DataOptions extends PreprocessingOptions {
  /** Side inputs, which have the same value in every sample. */
  inputs?: Record<string, number | number[]>;
  /** A `tokenizer.json`, for samples that are text. */
  tokenizer?: string;
  /** The field or column of a table or of JSON that holds the text, or the two that hold a pair. */
  textField?: string[];
  /** In Hz, for recordings, where the model takes a raw wave and no config states it. */
  sampleRate?: number;
  /** A file of class names in the order of the model's classes, for labels and reports. */
  classes?: string;
}

export interface ShapeOptions {
  /** Height and width, for a picture input that leaves them open. */
  size?: [number, number];
  /** Whole shapes, by input name. */
  shapes?: Record<string, number[]>;
  /** Values for inputs that made-up numbers would not suit, by name. */
  inputs?: Record<string, number | number[]>;
}

/** What `quantize` and `ablate` have in common. Each option is the flag of the same name. */
export interface QuantizationOptions extends DataOptions, JobOptions {
  /** Needed unless `precision` is `weights`, `int4` or `fp16`, or the file is for WebGPU. */
  calib?: DataSource;
  /** Samples to measure fidelity on, and to judge a budget by. */
  eval?: DataSource;
  /** The most samples to calibrate on. */
  samples?: number;
  target?: Choice<'target'>;
  /** A file of `tune`, or the name of a table that ships: the machine to plan for. */
  device?: string;
  effort?: Choice<'effort'>;
  method?: Choice<'method'>;
  placement?: Choice<'placement'>;
  activationType?: Choice<'activationType'>;
  activations?: Choice<'activations'>;
  perTensor?: boolean;
  /** Node names or globs to keep in float. */
  exclude?: string[];
  /** Operator types to keep in float. */
  excludeOp?: string[];
  /** The names of rewrites to leave out. */
  skipRewrite?: string[];
  /** Which layers run in integers: those where it pays, all, or none. `int4` stores the weights in blocks of four bits. */
  precision?: Choice<'precision'>;
  /** The kind of answer that the model gives, where the guess is wrong. */
  task?: Choice<'task'>;
  /** A budget: leave layers in float until every output reaches this many dB. */
  minSqnr?: number;
  /** A budget: leave layers in float until the answers' agreement reaches this per cent. */
  minAgreement?: number;
  /** Write the weights to a second file even where they would fit in the model's. */
  externalData?: boolean;
  /** Where to write an HTML report. */
  report?: string;
}

export interface QuantizeOptions extends QuantizationOptions {
  /** The most that the graphs may take: bytes, or text such as "90MB", or "21%" of the source. */
  maxSize?: number | string;
  /** For an NPU: whole shapes, by input name, where the samples' are not wanted. */
  shapes?: ShapeOptions['shapes'];
  /** Writes the Hub's layout: FP32, and these variants beside it. */
  dtypes?: Choice<'dtype'>[];
  /** `uint8` makes the model take a picture's bytes, channels last, and normalize them itself. */
  inputType?: Choice<'inputType'>;
  /** The oldest ONNX Runtime that must load the result and run it fast, as in "1.21". */
  minRuntime?: string;
  /** Where to write the model. Without it, nothing is written and the result has the model's bytes. */
  output?: string;
  /** If false, an existing file at `output` is replaced only if Kenosis wrote it. The default is true. */
  overwrite?: boolean;
}

export interface AblateOptions extends QuantizationOptions {
  calib: DataSource;
  /** The folder to write both models to. Without it, nothing is written and the result has their bytes. */
  output?: string;
}

export interface ValidateOptions extends DataOptions, JobOptions {
  data: DataSource;
  /** What runs the quantized model. FP32 runs on the CPU. */
  provider?: Choice<'provider'>;
  /** The most samples to use. */
  samples?: number;
  /** A table of file names and their classes. */
  labels?: string;
  task?: Choice<'task'>;
  minCosine?: number;
  minSqnr?: number;
  minAgreement?: number;
  /** Where to write an HTML report. */
  report?: string;
}

export interface InspectOptions extends ShapeOptions, JobOptions {
  profile?: boolean;
  provider?: Choice<'provider'>;
  task?: Choice<'task'>;
}

export interface BenchOptions extends ShapeOptions, JobOptions {
  provider?: Choice<'provider'>;
  threads?: number;
  warmup?: number;
  runs?: number;
}

export interface TuneOptions extends JobOptions {
  /** Where to write the device's file. */
  output?: string;
}
