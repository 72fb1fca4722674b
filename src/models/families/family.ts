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
  calibrating: number;
  /** The most that judge it, at each effort. */
  judging?: Record<Choice<'effort'>, number>;
}

/** What a family says of one of a model's graphs. */
export interface PartSpec {
  /** In plain words. */
  role: string;
  /** It is called on a prompt or on one token at a time, so no fixed range holds for its activations. */
  generates?: boolean;
  /** Most of its rows are padding. Four bits that are fitted to those ruin the few others. */
  isMostlyPadding?: boolean;
}

/** A kind of model: how to know it, which samples it takes, and how it is called. */
export interface Family {
  name: string;
  /** The evidence that a model is of this family, in plain words. Nothing, if it is not. */
  recognize(model: Model): string | undefined;
  /** Absent where it takes samples of any kind. */
  samples?: {
    /** What to give it, in the words of a message. Absent where no samples would do. */
    wanted?: string;
    takesText: boolean;
    fit(files: readonly SourceFile[]): boolean;
  };
  /** Whether it can be run with no samples. Always, if absent. */
  canMakeUp?(model: Model, options: ShapeOptions): boolean;
  /** The model without the graphs that cannot be quantized, where the others can do without them. */
  narrow?(model: Model, options: QuantizationOptions, refusal: (file: ModelFile) => string | undefined): Promise<Model>;
  parts(model: Model): PartSpec[];
  /** The answers that its outputs hold, where the usual evidence would not show them. */
  hints?(model: Model): TaskHint[];
  counts?(model: Model): SampleCounts;
  open(source: DataSource, model: Model, opening: OpenDataOptions, scratch: Scratch): Promise<OpenedData>;
  /** Samples as the model is called on them, where it reads several at once. */
  join?(samples: Dataset, source: OpenedData, model: Model): Dataset;
  /** A sample that shows the model to run, and no more. */
  madeUp(model: Model, options: ShapeOptions): Promise<Feed>;
  /** `data` is absent where there is only a made-up sample. */
  protocol(model: Model, options: DataOptions, data?: OpenedData): Promise<Protocol>;
}
