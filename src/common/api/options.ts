/**
 * The options of the library's functions. Unless its comment names another flag, an option has the name of its
 * command-line flag, in camelCase. `Choice<'x'>` is the union of the values that choices.ts lists for x.
 */

import type { JobOptions } from '../job.js';
import type { TensorElements } from '../tensor-elements.js';
import type { Choice, PLAN_OPTIONS } from './choices.js';
import type { TuneResult } from './device.js';
import type { GraphPlan, LayerConfig } from './plan.js';

/**
 * A model: the path or `file:` URL of an .onnx file or a folder, a Hugging Face repository as `hf:OWNER/NAME`, or the
 * bytes of a model with no external data.
 */
export type ModelSource = string | FileUrl | Uint8Array | ArrayBuffer;

/** The part of `URL` that is used, so that these types need neither Node's declarations nor the DOM's. */
interface FileUrl {
  readonly href: string;
  readonly protocol: string;
}

/** One preprocessed sample: a tensor for each input name. onnxruntime-node's `Tensor` has this shape. */
export type Inputs = Record<string, { readonly dims: readonly number[]; readonly data: TensorElements }>;

/** Samples from code: preprocessed tensors, texts, or the paths of sample files. It is read once, and may be endless. */
export type SampleIterable = Iterable<Inputs | string> | AsyncIterable<Inputs | string>;

/**
 * Samples: one or more folders, files, archives, list files, globs or Ultralytics `data.yaml` files. From code, also an
 * iterable, or a function that returns one, such as a generator function. An array of strings always holds paths.
 */
export type DataSource = string | readonly string[] | SampleIterable | (() => SampleIterable | Promise<SampleIterable>);

/** The outputs of one run, by name. `type` is the element type, such as "float32". */
export type Outputs = Record<
  string,
  { readonly type: string; readonly dims: readonly number[]; readonly data: TensorElements }
>;

/**
 * Runs the model once. Inputs that the `inputs` option fixes may be left out, and so may a decoder's mask, positions and
 * empty KV cache. In a model of several graphs, it runs the first graph that takes the most of the given inputs.
 */
export type RunModel = (feed: Inputs) => Promise<Outputs>;

/** Scores a model by running it. Higher is better. It is called for FP32 first, and then for each quantized model. */
export type Metric = (run: RunModel) => number | Promise<number>;

/** How accuracy is measured, and how much of it may be lost. */
export interface AccuracyOptions {
  /**
   * The ground truth of the evaluation samples. For top-1 accuracy, a table of file names and classes. For mAP, a COCO
   * JSON file or a folder of YOLO labels. Class subfolders and a `data.yaml` need none.
   */
  labels?: string;
  /** Your own measure of accuracy, in place of labels. It has no flag. */
  metric?: Metric;
  /** The most accuracy that may be lost: in percentage points of top-1 or mAP50-95, or in the units of `metric`. */
  maxAccuracyDrop?: number;
}

/** How an image file becomes an input tensor. What is left out comes from the model's config files, or from `preset`. */
export interface PreprocessingOptions {
  /** A model family's standard preprocessing. */
  preset?: Choice<'preset'>;
  /** The height and width. Needed only if the model's are dynamic. */
  size?: [number, number];
  /** How an image is fitted to `size`, such as by a centre crop or by letterboxing. */
  resize?: Choice<'resize'>;
  /** The fraction of the short side that a centre crop keeps. */
  cropFraction?: number;
  /** The resampling filter. */
  filter?: Choice<'filter'>;
  /** The padding colour, in 0..255: one grey level, or red, green and blue. The default is grey. */
  fill?: number[];
  /** Subtracted from pixel values in 0..1. One number, or one per channel in the model's channel order. */
  mean?: number[];
  /** Divides the values after `mean` is subtracted. */
  std?: number[];
  /** Whether the model takes BGR instead of RGB. */
  bgr?: boolean;
}

/** How sample files of any modality become input tensors. */
export interface DataOptions extends PreprocessingOptions {
  /** Fixed values, by name, for the model's inputs for which the samples give no tensor. The flag is `--input`. */
  inputs?: Record<string, number | number[]>;
  /** The path of a `tokenizer.json`, for text samples. The default is the one beside the model. */
  tokenizer?: string;
  /** The JSON field or table column that holds the text, or the two that hold a sentence pair. */
  textField?: string[];
  /** The sample rate in Hz of a raw waveform input, if no config file states it. */
  sampleRate?: number;
  /** The path of a file of class names, in the model's order, for labels and reports. */
  classes?: string;
}

/** The shapes and values of the synthetic input on which `inspect` and `bench` run a model. */
export interface ShapeOptions {
  /** The height and width, for an image input whose sizes are dynamic. */
  size?: [number, number];
  /** Whole shapes, by input name. The flag is `--shape`. */
  shapes?: Record<string, number[]>;
  /** Fixed values, by name, for inputs that random numbers would not suit. The flag is `--input`. */
  inputs?: Record<string, number | number[]>;
}

/** Where the other options may come from. */
export interface ConfigOptions {
  /** The path of a YAML file, a JSON file or an ES module with these options. Options that are set here override its own. */
  config?: string;
}

/** The options that `quantize` and `ablate` share. */
export interface QuantizationOptions extends DataOptions, ConfigOptions, JobOptions {
  /** The calibration samples. `precision: weights` needs none. Nor do `int4`, `fp16`, `dtypes`, WebGPU and a QAT model, unless there is an accuracy target. */
  calib?: DataSource;
  /** Separate samples on which the result, and any accuracy target, is evaluated. */
  eval?: DataSource;
  /** The most samples to calibrate on. The default is 200, or fewer for some large models. */
  samples?: number;
  /** The runtime to optimize for. The default is `cpu`, which is ONNX Runtime's CPU provider. */
  target?: Choice<'target'>;
  /** The cost model that predicts kernel times on the target CPU: the path of a file from `tune`, the name of a built-in one, or what `tune()` returned. */
  device?: string | TuneResult;
  /** `fast` uses plain min/max ranges, and chooses each layer's precision without a sensitivity analysis. */
  effort?: Choice<'effort'>;
  /** The calibration method that chooses activation ranges. The default is `auto`. */
  method?: Choice<'method'>;
  /** Where Q/DQ pairs go. The default, `fusion-aware`, leaves none between a Conv and an activation that the target fuses. */
  placement?: Choice<'placement'>;
  /**
   * The integer type in which quantized activations are stored. The default is `uint8`,
   * with which the most layers get integer kernels on x64.
   */
  activationType?: Choice<'activationType'>;
  /**
   * Whether activations with negative values are quantized symmetrically. The default, `auto`, decides for each tensor.
   */
  activations?: Choice<'activations'>;
  /** Uses per-tensor weight scales instead of per-channel ones. */
  perTensor?: boolean;
  /** The names or globs of nodes to keep in FP32. */
  exclude?: string[];
  /** The operator types to keep in FP32. */
  excludeOp?: string[];
  /** Rules of the form `GLOB=SCHEME`, each of which gives the matching layers a scheme. Later ones win. The flag is `--layer`. */
  layers?: string[];
  /** The names of graph rewrites to skip. `--verbose` names those that apply. */
  skipRewrite?: string[];
  /**
   * How layers are quantized.
   * - `auto`, the default of `quantize` on most targets: INT8 for each layer where the speed is worth the error.
   * - `int8`: INT8 for every layer that has a kernel.
   * - `weights`: weight-only INT8.
   * - `int4`: group-wise 4-bit weights, with 8 bits for the most sensitive layers.
   * - `fp16`: FP16 weights and arithmetic, for a GPU.
   */
  precision?: Choice<'precision'>;
  /** The model's task, which selects the agreement metric. Needed only if it is detected wrongly. */
  task?: Choice<'task'>;
  /** An accuracy target: layers stay in FP32 until every output reaches this SQNR, in dB. */
  minSqnr?: number;
  /** An accuracy target: layers stay in FP32 until agreement with FP32's predictions reaches this percentage. */
  minAgreement?: number;
  /** Writes the weights to a second file even if they would fit in the model's. */
  externalData?: boolean;
  /** Where to write an HTML report. */
  report?: string;
}

/** The options of `quantize`. */
export interface QuantizeOptions extends QuantizationOptions, AccuracyOptions {
  /** A size limit for the graphs and their weights: bytes, text such as "90MB", or a share of the source such as "21%". */
  maxSize?: number | string;
  /**
   * For the `qnn` target (Qualcomm's HTP NPU), which needs static shapes: whole shapes by input name. The flag is
   * `--shape`. The default is the samples' shapes.
   */
  shapes?: ShapeOptions['shapes'];
  /** Writes the Hugging Face Hub's layout for transformers.js: the FP32 model, and one quantized copy for each dtype. */
  dtypes?: Choice<'dtype'>[];
  /** `uint8` makes the model take raw NHWC pixels, and normalize them itself. */
  inputType?: Choice<'inputType'>;
  /** The oldest ONNX Runtime that must load the result and run it fast, as in "1.21". */
  minRuntime?: string;
  /** Whether an encoder may write zeros at the padded positions of its outputs, and not compute them. */
  skipPadding?: boolean;
  /** A plan to follow: the path of a file from `savePlan`, or its contents. The options that it stores become defaults. */
  plan?: string | Plan;
  /** Where to write the plan that was used, as JSON. */
  savePlan?: string;
  /** Where to write the model. Without it, the command line writes beside the model, and the library writes nothing and returns the bytes. */
  output?: string;
  /** If false, an existing file at `output` is replaced only if Kenosis wrote it. The default is true. */
  overwrite?: boolean;
}

/** The options that produced a model, by name, without paths or functions. `device` is the name of its CPU. */
export type RecordedOptions = Record<string, unknown>;

/** A plan as its file holds it. Only `kenosisPlan` and `layers` are required of a file that is written by hand. */
export interface Plan {
  /** The version of the format. */
  kenosisPlan: 1;
  /** A hash of the names, operators and weight shapes of the model's layers. */
  architecture?: string;
  /** The options of the run that saved the plan. They are the defaults of a run that replays it. */
  options?: Pick<QuantizeOptions, (typeof PLAN_OPTIONS)[number]>;
  /** All the options of that run, as the model's record holds them. A replay only copies them into its own record. */
  madeWith?: RecordedOptions;
  /** The type of the float arithmetic. */
  floatType?: 'float32' | 'float16';
  /** Whether samples were kept out of calibration, to check an accuracy target. */
  holdsOutSamples?: boolean;
  /** One entry for each graph, in the order in which they are called. */
  graphs?: GraphPlan[];
  /** The configuration of each layer, by its name. */
  layers: Record<string, LayerConfig>;
}

/** The options of `ablate`. */
export interface AblateOptions extends QuantizationOptions {
  /** The folder to write both models to. Without it, nothing is written and the result has their bytes. */
  output?: string;
}

/** The options of `validate`. */
export interface ValidateOptions extends DataOptions, ConfigOptions, AccuracyOptions, JobOptions {
  /** The samples on which the two models are compared. Required, here or in the `config` file. */
  data?: DataSource;
  /** The execution provider that runs the quantized model. The FP32 model always runs on the CPU. */
  provider?: Choice<'provider'>;
  /** The most samples to use. The default is 1,000, or all of the files for mAP or `maxAccuracyDrop`. */
  samples?: number;
  /** The model's task, which selects the agreement metric. Needed only if it is detected wrongly. */
  task?: Choice<'task'>;
  /** The mean cosine similarity that every output must reach for the result to pass. */
  minCosine?: number;
  /** The SQNR, in dB, that every output must reach for the result to pass. */
  minSqnr?: number;
  /** The agreement with FP32's predictions, as a percentage, that the result needs to pass. */
  minAgreement?: number;
  /** Where to write an HTML report. */
  report?: string;
}

/** The options of `inspect`. */
export interface InspectOptions extends ShapeOptions, JobOptions {
  /** Also times each operator and layer. */
  profile?: boolean;
  /** `webgpu` also lists the nodes that this provider leaves to the CPU. */
  provider?: Choice<'provider'>;
  /** The model's task. Needed only if it is detected wrongly. */
  task?: Choice<'task'>;
}

/** The options of `bench`. */
export interface BenchOptions extends ShapeOptions, JobOptions {
  /** The execution provider. The default is `cpu`. */
  provider?: Choice<'provider'>;
  /** The threads for each model. The default is 1. */
  threads?: number;
  /** The untimed runs of each model. The default is 20. */
  warmup?: number;
  /** The timed runs of each model. The default is 100. */
  runs?: number;
  /** The samples in each call. Texts get lengths from a third of the longest to all of it, and are padded. The default is 1. */
  batch?: number;
}

/** The options of `tune`. */
export interface TuneOptions extends JobOptions {
  /** Where to write the cost model, which `quantize` reads as its `device`. */
  output?: string;
}
