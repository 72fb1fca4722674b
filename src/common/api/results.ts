/**
 * The results of the library's functions, which the commands print under `--json`. Field names are stable.
 * A string that is described as "prose" is meant for people, and its wording may change between releases.
 * A field named `int8` describes the quantized model, whatever its precision.
 * *Fidelity* is the closeness of the quantized model's outputs to the FP32 model's.
 * The *NPU* is Qualcomm's HTP, which ONNX Runtime reaches through its QNN provider.
 */

import type { JobStep } from '../job.js';
import type { Choice } from './choices.js';
import type {
  Accuracy,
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
  OutputMeaning,
  Preprocessing,
  PreprocessingOrigins,
  Profile,
  SampleOrigin,
  SourceLayer,
  StoredWeights,
  WorstSample,
} from './measures.js';

/** How the sample files became input tensors. */
export interface InputPreparation {
  /** The image preprocessing. Null unless the samples were images. */
  preprocessing: Preprocessing | null;
  /** Where each of its values came from. Null unless the samples were images. */
  preprocessingFrom: PreprocessingOrigins | null;
  /** The tokenizer's path. Null unless the samples were text. */
  tokenizer: string | null;
  /** For text: which fields were read, and whether a chat template was applied. Prose. */
  textsFrom?: string;
  /**
   * For audio: the features that the model takes. `wave` is the raw waveform, and `windowSeconds` the most audio in one
   * call. `from` is the config file or the flag that gave the sample rate.
   */
  sound?: { sampleRate: number; features: 'wave' | 'normalized wave' | 'log-mel'; windowSeconds: number; from: string };
}

/** The fields that the results of `quantize` and `ablate` share. */
export interface RunSummary extends InputPreparation {
  /** The path of the HTML report, if one was written. */
  report: string | null;
  target: Choice<'target'>;
  precision: Choice<'precision'>;
  calibration: CalibrationUsage;
  /** Every weighted layer of the source model, in order, with the scheme that it got. */
  layers: SourceLayer[];
  /** The nodes that compute in float, after the graph rewrites. Unlike `layers`, it includes attention's weightless MatMuls. */
  floatLayers: FloatLayer[];
  /** The runs of consecutive layers that mixed-precision selection kept in float. */
  floatRegions: FloatRegion[];
  /** For an NPU: how many nodes with weights read 8-bit and 16-bit activations, after the graph rewrites. */
  layerWidths?: { eightBit: number; sixteenBit: number };
  /** For an NPU: the static shape that each input was given. */
  fixedShapes?: Record<string, number[]>;
  /**
   * The accuracy target, or null without one. `layersInFloat` names the layers that stay in float to meet it, and
   * `workInFloat` is their estimated FP32 time, as a percentage of that of all layers.
   */
  budget: {
    minSqnr: number | null;
    minAgreement: number | null;
    maxAccuracyDrop: number | null;
    layersInFloat: string[];
    workInFloat: number;
  } | null;
  /** The graph rewrites that changed the model, and at how many places each did. */
  rewrites: { name: string; count: number }[];
  /**
   * The time that each step took: `prepare` (opening samples and float rewrites), `choose` (choosing each layer's
   * precision), `calibrate`, `refine` (optimizing ranges and rounding weights), `check` (evaluation) and `write`.
   */
  seconds: Record<JobStep, number>;
  warnings: string[];
}

/** The result of `quantize`. */
export interface QuantizeResult extends RunSummary {
  /** The FP32 model. `path` is null if it was passed as bytes. */
  source: { path: string | null; bytes: number };
  /** The quantized model. `path` is null if it was not written. */
  output: { path: string | null; bytes: number };
  /** With the `savePlan` option: the path of the plan file. */
  savedPlan?: string;
  /** The flags that would make this model faster, each as a sentence. Absent if there are none. */
  speedHints?: string[];
  /** With `inputType: 'uint8'`: the name of the input that now takes raw NHWC pixels. */
  byteInput?: string;
  weights: StoredWeights;
  /** For group-wise or dynamic quantization: the mean bits per weight, including scales and all other constants. */
  meanBits?: number;
  /**
   * The oldest ONNX Runtime version that runs the result with the intended kernels, and in `because` the feature that
   * needs it. Null if any version that loads the source will do. `later` lists, as prose, what the model would gain
   * if the `minRuntime` option were raised.
   */
  needs: { runtime: string; because: string; later?: string[] } | null;
  kernels: KernelCounts;
  fidelity: Fidelity & SampleOrigin;
  /** Top-1 accuracy, mAP or the user's metric. Null without labels or a `metric`. */
  accuracy: Accuracy | null;
  /** A short latency measurement on one thread of this machine. */
  speed: {
    fp32Ms: number;
    int8Ms: number;
    speedup: number;
    /** Whether the timings varied too much to trust. */
    noisy: boolean;
    /** The largest cause of a slowdown, as prose. Null unless the speed-up is clearly below 1. */
    slowerBecause: string | null;
    /** The speed-up that the cost model predicted. */
    promised?: number;
    /** Present if the models were timed in WebAssembly, and not on the native CPU provider. */
    provider?: 'wasm';
  };
  /** For a model that takes or generates audio: the seconds of audio that each model processes per second. */
  realTime?: { fp32: number; int8: number };
  /** For a folder: the quantized graphs, the graphs copied unchanged, and the files left out. Paths are relative to it. */
  folder?: { graphs: string[] } & Record<'unquantized' | 'leftOut', { path: string; reason: string }[]>;
  /** For a model that generates text. `speed` is then that of one decode step. */
  generation?: {
    /** The largest group size of any weight, or 0 if none is group-wise. */
    blockSize: number;
    /** The prefill of a prompt of `tokens` tokens. */
    prompt: { tokens: number; fp32Ms: number; int8Ms: number; speedup: number };
    /** One decode step after `tokens` tokens. Present only for a decoder-only model whose context is that long. */
    longContext?: { tokens: number; fp32Ms: number; int8Ms: number; speedup: number };
    /** Example generations. Empty unless a report was requested. */
    continuations: Continuation[];
  };
  /**
   * With the `dtypes` option: one entry for each dtype. `leftOut` is set if that variant was not written, and says why.
   * The result's other fields describe the first variant that was written.
   */
  variants?: {
    dtype: Choice<'dtype'>;
    bytes?: number;
    fidelity?: Fidelity & SampleOrigin;
    accuracy?: Accuracy | null;
    needs?: QuantizeResult['needs'];
    leftOut?: string;
  }[];
  /** For a Hugging Face folder: what to know about loading the result in transformers.js, as prose. */
  transformersJs?: string[];
  /** The quantized model's bytes. Present only if no `output` was given. */
  model?: Uint8Array;
}

/**
 * One of the three models that `ablate` compares: FP32, a *naive* quantization with a Q/DQ pair between each Conv and
 * its activation, and a *fusion-aware* one without those pairs.
 */
export interface AblatedModel {
  path: string | null;
  bytes: number;
  /** How many nodes its graph has. */
  nodes: number;
  latency: Latency;
}

/** One of the two quantized models that `ablate` compares. */
export interface AblatedVariant extends AblatedModel {
  kernels: KernelCounts;
  fidelity: Fidelity & SampleOrigin;
  /** The model's bytes. Present only if no `output` was given. */
  model?: Uint8Array;
}

/** The result of `ablate`. The inherited fields describe the fusion-aware model. */
export interface AblateResult extends RunSummary {
  /** How many Convs have a fusible activation as their only consumer. The naive model has one more Q/DQ pair for each. */
  fusiblePairs: number;
  fp32: AblatedModel;
  fusionAware: AblatedVariant;
  naive: AblatedVariant;
}

/** The outcome of one of `validate`'s *minimums*: the options `minCosine`, `minSqnr`, `minAgreement` and `maxAccuracyDrop`. */
export interface ThresholdCheck {
  measure: 'cosine' | 'sqnr' | 'agreement' | 'accuracy';
  /** For `accuracy`, FP32's accuracy minus `maxAccuracyDrop`. */
  minimum: number;
  /** The measured value, on the worst output. */
  value: number;
  passed: boolean;
  /** A caveat as prose: an output that the metric ignores has too low an SQNR, which fails the check, or there were too few predictions. */
  note?: string;
}

/** The result of `validate`. */
export interface ValidateResult extends InputPreparation {
  /** The path of the HTML report, if one was written. */
  report: string | null;
  fp32: { path: string | null; bytes: number };
  int8: { path: string | null; bytes: number };
  fidelity: Fidelity;
  /** Top-1 accuracy, mAP or the user's metric. Null without labels or a `metric`. */
  accuracy: Accuracy | null;
  /** The samples on which the models differ most, the worst first. */
  worst: WorstSample[];
  /** One entry for each minimum that was given. */
  checks: ThresholdCheck[];
  /** For folders: the tokenizer and config files that are missing or differ from the source's. If there are any and a minimum was given, `passed` is false. */
  mismatches?: string[];
  /** For a folder: each quantized version of the model in it, such as `_q4`. The result's other fields describe the worst. */
  variants?: ({ graphs: string[]; bytes: number } & Pick<
    ValidateResult,
    'fidelity' | 'accuracy' | 'checks' | 'passed'
  >)[];
  /** True if no minimum was given, or if every minimum was met and `mismatches` is empty. */
  passed: boolean;
  /** The paths of the damaged files that were skipped. */
  skipped: string[];
  warnings: string[];
}

/** A model's input or output, as its file declares it. */
export interface TensorInfo {
  name: string;
  /** The element type, or null if it is unknown. */
  type: string | null;
  /** For each axis a size, the name of a dynamic axis, or null for an unnamed one. Null if even the rank is unknown. */
  shape: (number | string | null)[] | null;
}

/** The kind of model that was detected. The strings are prose. */
export interface ModelSpec {
  family: string;
  /** The evidence for that family. */
  from: string;
  /** Each graph of the model, with its role, such as encoder or decoder. */
  parts: { path: string | null; role: string }[];
}

/** The result of `inspect`. */
export interface InspectResult {
  path: string | null;
  bytes: number;
  opset: number;
  inputs: TensorInfo[];
  outputs: TensorInfo[];
  /** What the outputs hold, and which are fed back as inputs. Null if the model does not run on synthetic inputs. */
  use: { outputs: OutputMeaning[]; states: { input: string; output: string }[] } | null;
  /** The count of each operator type. */
  operators: Record<string, number>;
  /** For each element type: how many constant tensors have it, and their total elements and bytes. */
  weights: Record<string, { tensors: number; values: number; bytes: number }>;
  /** Each weighted layer of the FP32 model from which the graph was made, with its scheme here. */
  layers: Omit<SourceLayer, 'reason'>[];
  /** Each matrix's bit width. Empty unless the model uses group-wise or dynamic quantization. */
  layerBits: LayerBits[];
  /** The metadata that Kenosis stored. Null unless Kenosis wrote the model. */
  record: Omit<ModelRecord, 'layers'> | null;
  quantized: boolean;
  /** How ONNX Runtime runs the model. Null unless it is quantized and loads. */
  runtime: (LayerAudit & { kernels: KernelCounts }) | null;
  /** The kernel timings. Null without the `profile` option. */
  profile: Profile | null;
  /** For the provider `webgpu`: the nodes that fall back to the CPU, apart from shape arithmetic. */
  onCpu?: { name: string; operator: string }[];
  /** The family of the whole model. Absent from the entries of `otherParts`. */
  spec?: ModelSpec;
  /** For a folder: its other graphs. The remaining fields describe the main graph, which is the last to be called. */
  otherParts?: InspectResult[];
  warnings: string[];
}

/** The result of `bench`. */
export interface BenchResult {
  /** The version of ONNX Runtime. */
  runtime: string;
  threads: number;
  /** How many untimed runs each model had. */
  warmup: number;
  /** How many timed runs each model had. */
  runs: number;
  /** Each model's latency, in the order given. For a model that generates text, it is that of one decode step. */
  models: ({
    path: string | null;
    bytes: number;
    /** The input shapes that were timed. */
    shapes: Record<string, number[]>;
    /** For a model that generates text: the prefill of a prompt. */
    prompt?: Latency;
    /** For a model that generates text: one decode step after 960 tokens. */
    longContext?: Latency;
  } & Latency)[];
  warnings: string[];
}
