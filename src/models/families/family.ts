import type { Feed } from '../../backends/runtime/session.js';
import type { Choice } from '../../common/api/choices.js';
import type { DataOptions, DataSource, QuantizationOptions, ShapeOptions } from '../../common/api/options.js';
import type { Scratch } from '../../common/files.js';
import type { Dataset } from '../../data/dataset.js';
import type { SourceFile } from '../../data/files/sources.js';
import type { OpenDataOptions, OpenedData } from '../../data/open.js';
import type { TaskHint } from '../../evaluation/output-schema/task-hints.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import type { Protocol } from '../protocols/protocol.js';
import type { Model } from '../read-folder.js';

/** How many samples a model needs. */
export interface SampleCounts {
  calibration: number;
  /** The most that judge it, at each effort. */
  evaluation?: Record<Choice<'effort'>, number>;
}

/** What a family says of one of a model's graphs. */
export interface PartSpec {
  /** In plain words. */
  role: string;
  /** It is called on a prompt or on one token at a time, so no fixed range holds for its activations. */
  isGenerative?: boolean;
  /** Most of its rows are padding. Four bits that are fitted to those ruin the few others. */
  isMostlyPadding?: boolean;
}

/** A kind of model: how to know it, which samples it takes, and how it is called. */
export interface ModelFamily {
  name: string;
  /** The evidence that a model is of this family, in plain words. Nothing, if it is not. */
  recognize(model: Model): string | undefined;
  /** Absent where it takes samples of any kind. */
  sampleRequirements?: {
    /** What to give it, in the words of a message. Absent where no samples would do. */
    description?: string;
    takesText: boolean;
    accepts(files: readonly SourceFile[]): boolean;
  };
  /** Whether it can be run with no samples. Always, if absent. */
  supportsSyntheticSample?(model: Model, options: ShapeOptions): boolean;
  /** The model without the graphs that cannot be quantized, where the others can do without them. */
  dropUnquantizableParts?(
    model: Model,
    options: QuantizationOptions,
    refusal: (file: ModelFile) => string | undefined,
  ): Promise<Model>;
  describeParts(model: Model): PartSpec[];
  /** The answers that its outputs hold, where the usual evidence would not show them. */
  getTaskHints?(model: Model): TaskHint[];
  getSampleCounts?(model: Model): SampleCounts;
  openSamples(source: DataSource, model: Model, opening: OpenDataOptions, scratch: Scratch): Promise<OpenedData>;
  /** Samples as the model is called on them, where it reads several at once. */
  packSamples?(samples: Dataset, source: OpenedData, model: Model): Dataset;
  /** A sample that shows the model to run, and no more. */
  createSyntheticSample(model: Model, options: ShapeOptions): Promise<Feed>;
  /** `data` is absent where there is only a made-up sample. */
  createProtocol(model: Model, options: DataOptions, data?: OpenedData): Promise<Protocol>;
}
