/**
 * The interface of a task, such as classification or detection, and the types that all tasks share.
 *
 * A task does two things. It finds its *heads*: the places in a model's outputs that hold its predictions. And it
 * compares the predictions of a *candidate* (usually a quantized model) with those of the *reference* (the FP32 model).
 *
 * An *example* is one input item, such as an image or a text. *Sensitivity analysis* backpropagates from the outputs to
 * estimate how much each layer's quantization error affects them.
 */

import type { TaskAgreement } from '../../common/api/measures.js';
import type { OutputMetadata } from '../../data/configs/fields.js';
import type { RasterImage } from '../../data/images/resize.js';
import type { Graph } from '../../ir/graph/graph.js';

/** One model output for one example, converted to floats. */
export interface OutputTensor {
  dims: readonly number[];
  values: Float32Array;
  /** Whether the original element type is an integer, which usually means that the values are indices. */
  isInteger: boolean;
  /** The attention mask, if the output has a row for each token of a padded text. It is 0 at padding, which is ignored. */
  attentionMask?: Float32Array;
}

/** All of one model's outputs for one example, by name. A model run on a batch yields several examples. */
export type ExampleOutputs = Record<string, OutputTensor>;

/** An output, or some of its columns, with a single role. */
export interface OutputSlice {
  output: string;
  /** What the values are, such as "box" or "scores". The user reads this. */
  role: string;
  /**
   * The axis that `columns` index, as a negative number. If it and `columns` are absent, the slice is the whole output.
   */
  axis?: number;
  /** The indices along `axis` that belong to the slice. */
  columns?: number[];
}

/** The information from which a task finds its heads. */
export interface TaskContext {
  graph: Graph;
  /** The reference's outputs on the first examples, without the outputs that another head has claimed. */
  examples: readonly ExampleOutputs[];
  /**
   * Whether a flag, a config, a name or an operator indicates this task. If so, a fitting shape is enough. If not, the
   * values must look typical of the task too.
   */
  isTaskKnown: boolean;
  /** What the model's metadata and config files state about its outputs. */
  metadata: OutputMetadata;
}

/** The result of comparing one head of the two models on one example. */
export interface ExampleResult {
  /** The number of predictions on which the models agree. */
  agreedCount: number;
  /** The number of predictions that were compared. */
  comparedCount: number;
  /** Each model's vector, for tasks such as retrieval whose metric spans several examples. */
  vectors?: [reference: Float32Array, candidate: Float32Array];
  /** The classes that the reference predicts, for classification. */
  referenceClasses?: number[];
  /** A task-specific distance, such as a KL divergence, summed over the predictions. */
  distance?: number;
  /** Tensors on which SQNR is measured instead of the outputs of the same names, such as spectrograms instead of waveforms. */
  sqnrTensors?: [reference: ExampleOutputs, candidate: ExampleOutputs];
}

export type Point = readonly [x: number, y: number];

/** A detected object. Its coordinates are either all in pixels, or all fractions of the image's size. */
export interface Box {
  /** Left, top, right and bottom, before any rotation. */
  corners: readonly number[];
  /** The class index. */
  label: number;
  score: number;
  /** The four vertices of a rotated box. */
  outline?: readonly Point[];
  /** The object's visible keypoints. */
  points?: readonly Point[];
}

/** A segmentation mask. */
export interface Mask {
  /** The class of each pixel, row by row. 0 is the background. */
  classes: Int32Array;
  height: number;
  width: number;
}

/** One model's predictions, decoded for the HTML report. Each task fills only the members that apply to it. */
export interface Visualization {
  boxes?: Box[];
  /**
   * The confident grid cells of an undecoded detection head. `place` is a cell's center in fractions of the image's
   * size, if the grid's shape is known.
   */
  cells?: { label: number; score: number; place?: Point }[];
  /** Keypoints. */
  points?: Point[];
  mask?: Mask;
  image?: RasterImage;
  /** The predicted class indices. */
  classes?: number[];
  /** The class indices of the characters in a CTC-decoded line of text. */
  characters?: number[];
  /** The predicted token ids. */
  tokens?: number[];
  /** Ranges of the input's tokens, with inclusive ends, such as an extracted answer or tagged entities. */
  tokenSpans?: { first: number; last: number; label?: number }[];
  /** A single score. */
  value?: number;
  text?: string;
  /** A waveform. `rate` is its sample rate in Hz, which is a default unless `isRateKnown`. */
  audio?: { wave: Float32Array; rate: number; isRateKnown: boolean };
}

/** The operations on one head, once its place in the outputs is known. */
export interface HeadEvaluator {
  /** Compares the two models' predictions on one example. */
  evaluate(reference: ExampleOutputs, candidate: ExampleOutputs): ExampleResult;
  /** Returns metrics that replace or extend the default, which is the total `agreedCount` over the total `comparedCount`. */
  aggregate?(results: readonly ExampleResult[]): Partial<TaskAgreement>;
  /** Returns the boxes on which mAP is measured, the highest score first, as fractions of an input of this height and width. */
  detect?(example: ExampleOutputs, inputSize: readonly number[]): Box[];
  /** Decodes one model's predictions. `imageSize` is the height and width of the model's input image, if it has one. */
  visualize?(example: ExampleOutputs, imageSize?: readonly number[]): Visualization;
  /**
   * Returns, by output name, a weight from 0 to 1 for each value: how much its error counts in sensitivity analysis. A
   * task defines this if only some values affect its predictions.
   */
  relevance?(example: ExampleOutputs): Record<string, Float32Array>;
  /**
   * Returns random output gradients g for sensitivity analysis, by output name. For a small output error e, the
   * expectation of (g · e)² is the task's loss. A task defines this if its loss is not the squared error. `randomSign`
   * returns 1 or -1.
   */
  outputGradients?(example: ExampleOutputs, randomSign: () => number): Record<string, Float32Array>;
}

/** A head that a task has found. */
export interface FoundHead<Layout> {
  /** Plain data that says how to decode the predictions from the outputs. */
  layout: Layout;
  /** The outputs and columns that the head reads. Values that no head lists are evaluated by their SQNR instead. */
  outputSlices: OutputSlice[];
}

/** A task. `Layout` is its description of where the predictions lie. */
export interface Task<Layout> {
  findHeads(context: TaskContext): FoundHead<Layout>[];
  createEvaluator(layout: Layout): HeadEvaluator;
}

/** The lowest score at which an application would act on a detection. Empirical. */
export const CONFIDENCE_THRESHOLD = 0.4;
/**
 * How much lower the other model's score may be while it still counts as making the same prediction. The same tolerance applies
 * to the probability of a pixel in an instance mask. Empirical.
 */
export const SCORE_TOLERANCE = 0.1;

/** Builds a result from one flag for each prediction, which is true where the models agree. */
export function countAgreements(agreements: readonly boolean[]): ExampleResult {
  return { agreedCount: agreements.filter(Boolean).length, comparedCount: agreements.length };
}

/**
 * Builds `findHeads` for a task whose head is one whole output. `inferLayout` is called for each output, with its name and
 * its tensor in the first example, and returns a falsy value if the output does not fit the task.
 */
export function matchEachOutput<Layout>(
  role: string,
  inferLayout: (context: TaskContext, name: string, tensor: OutputTensor) => Layout | false | undefined,
): (context: TaskContext) => FoundHead<Layout & { output: string }>[] {
  return (context) =>
    Object.entries(context.examples[0]).flatMap(([output, tensor]) => {
      const layout = inferLayout(context, output, tensor);
      return layout ? [{ layout: { ...layout, output }, outputSlices: [{ output, role }] }] : [];
    });
}

/** Returns the token positions below `length` that are not padding. */
export function listUnpaddedPositions({ attentionMask }: OutputTensor, length: number): number[] {
  return [...Array(length).keys()].filter((position) => attentionMask?.[position] !== 0);
}
