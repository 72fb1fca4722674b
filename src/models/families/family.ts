/**
 * Defines the *model family*: a kind of model, such as a text generator or a dual encoder. A family knows how to
 * recognize its models, which samples they take, and which *protocol* calls their graphs. A *part* is one such graph.
 */

import type { NamedTensors } from '../../backends/runtime/session.js';
import type { Choice } from '../../common/api/choices.js';
import type { DataOptions, QuantizationOptions, ShapeOptions } from '../../common/api/options.js';
import type { Scratch } from '../../common/files.js';
import type { SampleSource } from '../../data/data-source.js';
import type { Dataset } from '../../data/dataset.js';
import type { SourceFile } from '../../data/files/sources.js';
import type { OpenDataOptions, OpenedData } from '../../data/open.js';
import type { TaskHint } from '../../evaluation/output-schema/task-hints.js';
import type { ModelFile } from '../../ir/onnx/read.js';
import type { Protocol } from '../protocols/protocol.js';
import type { Model } from '../read-folder.js';

/** The numbers of samples that a family's models need, in place of the general defaults. */
export interface SampleCounts {
  /** The default size of the calibration set. */
  calibration: number;
  /** The largest size of the evaluation set, at each `--effort`. */
  evaluation?: Record<Choice<'effort'>, number>;
}

/** What a family knows about one part. */
export interface PartSpec {
  /** The part's job, in words for the user, such as "encoder". */
  role: string;
  /**
   * Whether the part's activation ranges vary too much between tokens for static quantization, as in a text decoder.
   */
  isGenerative?: boolean;
  /**
   * Whether most of the part's input is padding, as in Whisper's 30-second window. GPTQ would fit 4-bit weights to the
   * padding and damage the real frames, so such a part keeps 8 bits where it can.
   */
  isMostlyPadding?: boolean;
}

/** A kind of model. */
export interface ModelFamily {
  /** The family's name, for the user. */
  name: string;
  /** Returns the evidence that a model is of this family, in words for the user, or undefined if it is not. */
  recognize(model: Model): string | undefined;
  /** The samples that the family needs. Absent if it takes any kind. */
  sampleRequirements?: {
    /** The kind of samples, in words for an error that says what the graphs can be run on. Absent if no samples would do. */
    description?: string;
    /** Whether the search for sample files includes text files. */
    takesText: boolean;
    /** Whether these files are the right kind. */
    accepts(files: readonly SourceFile[]): boolean;
    /** Whether samples with tensors of these names, from the caller's code, are the right kind. If absent, none are. */
    acceptsTensors?(names: readonly string[]): boolean;
  };
  /** Whether the model can run on a synthetic sample. If absent, it always can. */
  supportsSyntheticSample?(model: Model, options: ShapeOptions): boolean;
  /**
   * Returns the model without the parts that cannot be quantized. Absent if the parts depend on each other.
   *
   * @param findReasonToSkip Returns why a part cannot be quantized, or undefined if it can.
   */
  dropUnquantizableParts?(
    model: Model,
    options: QuantizationOptions,
    findReasonToSkip: (file: ModelFile) => string | undefined,
  ): Promise<Model>;
  /** Describes each part, in the order of `model.parts`. */
  describeParts(model: Model): PartSpec[];
  /**
   * Says what the outputs mean, such as masks, for a family whose configs, output names and shapes do not show that.
   */
  getTaskHints?(model: Model): TaskHint[];
  /** Returns the sizes of the calibration and evaluation sets. If absent, the general defaults apply. */
  getSampleCounts?(model: Model): SampleCounts;
  /** Opens the user's samples as inputs for the model. `scratch` provides temporary folders. */
  openSamples(source: SampleSource, model: Model, openOptions: OpenDataOptions, scratch: Scratch): Promise<OpenedData>;
  /**
   * Returns a dataset in which several samples are joined into one, as short texts are into a passage. `openedData` is
   * what `samples` were taken from.
   */
  packSamples?(samples: Dataset, openedData: OpenedData, model: Model): Dataset;
  /** Creates a sample that the model runs on. Its values say nothing about accuracy. */
  createSyntheticSample(model: Model, options: ShapeOptions): Promise<NamedTensors>;
  /** Creates the protocol that calls the parts. `data` is absent where the only sample is synthetic. */
  createProtocol(model: Model, options: DataOptions, data?: OpenedData): Promise<Protocol>;
}
