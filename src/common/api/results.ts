import type { JobStep } from '../job.js';
import type { Choice } from './choices.js';
import type {
  Accuracy,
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
  StoredWeights,
  WorstSample,
} from './measures.js';

/** How the samples became inputs. */
export interface InputPreparation {
  /** Both are null unless the samples were images. */
  preprocessing: Preprocessing | null;
  preprocessingFrom: PreprocessingOrigins | null;
  /** Null unless the samples were text. */
  tokenizer: string | null;
  /** Only where they were text: which fields were read, and whether through a chat template. In plain words. */
  textsFrom?: string;
  /** Only where the samples were recordings. `from` is a file's path or a flag. */
  sound?: { sampleRate: number; features: 'wave' | 'normalized wave' | 'log-mel'; windowSeconds: number; from: string };
}

/** The fields that the results of `quantize` and `ablate` share. */
export interface RunSummary extends InputPreparation {
  /** The path of the HTML report, if one was written. */
  report: string | null;
  target: Choice<'target'>;
  precision: Choice<'precision'>;
  calibration: { samples: number; skipped: string[] };
  floatLayers: FloatLayer[];
  floatRegions: FloatRegion[];
  /** Only for an NPU: how many layers read activations of each width, and the shape that each input was fixed to. */
  layerWidths?: { eightBit: number; sixteenBit: number };
  fixedShapes?: Record<string, number[]>;
  /** Null without a budget. `workInFloat` is the per cent of the layers' estimated work that it left in float. */
  budget: { minSqnr: number | null; minAgreement: number | null; layersInFloat: string[]; workInFloat: number } | null;
  /** The rewrites that went into the model, and at how many places each fired. */
  rewrites: { name: string; count: number }[];
  /** The time that each step took. */
  seconds: Record<JobStep, number>;
  warnings: string[];
}

export interface QuantizeResult extends RunSummary {
  source: { path: string | null; bytes: number };
  output: { path: string | null; bytes: number };
  /** Only under `inputType`: the input that now takes bytes, as [batch][height][width][channels]. */
  byteInput?: string;
  weights: StoredWeights;
  /** Only where weights are in blocks: the mean bits that one takes, with all scales and other constants counted in. */
  meanBits?: number;
  /** The oldest ONNX Runtime that runs the result as planned, and why. Null where any that loads the source does. `later` is what `minRuntime` gave up. */
  needs: { runtime: string; because: string; later?: string[] } | null;
  kernels: KernelCounts;
  fidelity: Fidelity & SampleOrigin;
  /** On one thread of this machine. `slowerBecause` is null unless the speed-up is clearly below 1. `promised` is the table's speed-up. */
  speed: {
    fp32Ms: number;
    int8Ms: number;
    speedup: number;
    noisy: boolean;
    slowerBecause: string | null;
    promised?: number;
  };
  /** Only for a model that takes or gives sound: the seconds of it that each model gets through in one second. */
  realTime?: { fp32: number; int8: number };
  /** Only for a folder: the graphs that were quantized or copied as they are, and the files that were left out. Paths count from it. */
  folder?: { graphs: string[] } & Record<'unquantized' | 'leftOut', { path: string; reason: string }[]>;
  /** Only for a model that generates text. `speed` is then that of one token. */
  generation?: {
    blockSize: number;
    prompt: { tokens: number; fp32Ms: number; int8Ms: number; speedup: number };
    /** One decode step after this many tokens. Only for a decoder by itself that takes so many. */
    longContext?: { tokens: number; fp32Ms: number; int8Ms: number; speedup: number };
    /** Empty unless there is a report. */
    continuations: Continuation[];
  };
  /** Only under `dtypes`. The other fields are then those of the first that was written. */
  variants?: { dtype: Choice<'dtype'>; bytes?: number; fidelity?: Fidelity & SampleOrigin; leftOut?: string }[];
  /** Only when no output path was given. */
  model?: Uint8Array;
}

export interface AblatedModel {
  path: string | null;
  bytes: number;
  nodes: number;
  latency: Latency;
}

export interface AblatedVariant extends AblatedModel {
  kernels: KernelCounts;
  fidelity: Fidelity & SampleOrigin;
  /** Only when no output folder was given. */
  model?: Uint8Array;
}

export interface AblateResult extends RunSummary {
  /** How many Convs have an activation as their only consumer. The naive model has one more pair for each. */
  fusiblePairs: number;
  fp32: AblatedModel;
  fusionAware: AblatedVariant;
  naive: AblatedVariant;
}

export interface ThresholdCheck {
  measure: 'cosine' | 'sqnr' | 'agreement';
  minimum: number;
  /** On the worst output. */
  value: number;
  passed: boolean;
  /** What the value alone does not say, in plain words: a part that is broken, or too few answers. */
  note?: string;
}

export interface ValidateResult extends InputPreparation {
  report: string | null;
  fp32: { path: string | null; bytes: number };
  int8: { path: string | null; bytes: number };
  fidelity: Fidelity;
  /** Null without labels. */
  accuracy: Accuracy | null;
  worst: WorstSample[];
  checks: ThresholdCheck[];
  /** Only for folders: the files that a client reads, where they differ from the source's. They fail any minimum. */
  mismatches?: string[];
  /** Only for a folder: each form of the model in it. The other fields are those of the one that does worst. */
  variants?: ({ graphs: string[]; bytes: number } & Pick<ValidateResult, 'fidelity' | 'checks' | 'passed'>)[];
  /** True where no minimum was set. */
  passed: boolean;
  skipped: string[];
  warnings: string[];
}

export interface TensorInfo {
  name: string;
  type: string | null;
  /** A size, the name of a dynamic axis, or null for an unnamed one. */
  shape: (number | string | null)[] | null;
}

/** What a model is taken to be. The words are for people, and are no stable identifiers. */
export interface ModelSpec {
  family: string;
  /** The evidence for that. */
  from: string;
  parts: { path: string | null; role: string }[];
}

export interface InspectResult {
  path: string | null;
  bytes: number;
  opset: number;
  inputs: TensorInfo[];
  outputs: TensorInfo[];
  /** What the outputs mean. Null where the model does not run on made-up inputs. */
  use: { outputs: OutputMeaning[]; states: { input: string; output: string }[] } | null;
  operators: Record<string, number>;
  /** By element type. */
  weights: Record<string, { tensors: number; values: number; bytes: number }>;
  /** Empty unless some weights are in blocks. */
  layerBits: LayerBits[];
  /** Null unless Kenosis wrote the model. */
  record: ModelRecord | null;
  quantized: boolean;
  /** Null unless the model is quantized and ONNX Runtime loads it. */
  runtime: (LayerAudit & { kernels: KernelCounts }) | null;
  profile: Profile | null;
  /** Only for the provider `webgpu`: the nodes that it leaves to the CPU, but for shape arithmetic. */
  onCpu?: { name: string; operator: string }[];
  /** Of the whole model. Absent from `otherParts`. */
  spec?: ModelSpec;
  /** Only for a folder, whose main graph the other fields describe. */
  otherParts?: InspectResult[];
  warnings: string[];
}

export interface BenchResult {
  /** The version of ONNX Runtime. */
  runtime: string;
  threads: number;
  warmup: number;
  runs: number;
  /** For folders that generate text, the times are those of one token, `prompt` has those of a prompt, and `longContext` those of a token after 960. */
  models: ({
    path: string | null;
    bytes: number;
    shapes: Record<string, number[]>;
    prompt?: Latency;
    longContext?: Latency;
  } & Latency)[];
  warnings: string[];
}

export interface TuneResult {
  path: string | null;
  cpu: string;
  /** The version of ONNX Runtime. */
  runtime: string;
  noisy: boolean;
  /** Whether two neighbouring products are added in a saturating int16. */
  saturates: boolean;
  /** The types of activation around which Convs fuse. */
  storageTypes: Choice<'activationType'>[];
  /** Float Convs work on blocks of this many channels. */
  floatBlock: number;
  /** Whether their kernel takes in a HardSwish. */
  fusesHardSwish: boolean;
  /** For each kernel, the nanoseconds for a call, a window, a value, a product and a weight. */
  rates: Record<string, readonly number[]>;
  warnings: string[];
}
