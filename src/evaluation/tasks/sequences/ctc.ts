/** Connectionist temporal classification (CTC): finding the class axis and the blank of an output, and greedy decoding. */

import { meanAndVariance, quantile, sum } from '../../../common/math.js';
import { takesTokens } from '../../../data/text/texts.js';
import { type ColumnStats, computeColumnStats, isProbability, RowView } from '../columns.js';
import type { OutputTensor, TaskContext } from '../task.js';

export interface CtcLayout {
  /** The class axis, from the end. */
  axis: number;
  blank: number;
}

/** The blank lies between the characters and after the line, so it wins at least this share of the steps. */
const LEAST_BLANKS = 0.25;
const LEAST_STEPS = 8;
/**
 * Without evidence for CTC, an inner axis holds classes only if it is this wide and its top value leads the second by
 * this many standard deviations. Empirical: noise leads by about 0.6 at that width, and a smooth series by less.
 */
const INNER_AXIS_GUESS = { classes: 8, lead: 1 };
/** The upper decile of the classes' ranges is at most this many times the lower. Empirical. */
const MAX_RANGE_RATIO = 10;
/** The statistics that choose an axis are taken on this many examples. */
const AXIS_EXAMPLES = 8;

function stepsOf(outputs: readonly OutputTensor[], axis: number): Float32Array[] {
  return outputs.slice(0, AXIS_EXAMPLES).flatMap((output) => {
    const rows = new RowView(output, axis);
    return Array.from({ length: rows.count }, (_, step) =>
      new Float32Array(rows.width).map((_, c) => rows.at(step, c)),
    );
  });
}

/** Whether each step holds probabilities, or their logarithms, that sum to 1. */
function isNormalized(steps: readonly Float32Array[]): boolean {
  const sumsToOne = (toProbability: (value: number) => number): boolean =>
    steps.every((step) => Math.abs(step.reduce((total, value) => total + toProbability(value), 0) - 1) < 1e-2);
  return sumsToOne((value) => value) || sumsToOne(Math.exp);
}

/** The mean lead of each step's top value over its second, in standard deviations of the step. */
function meanLead(steps: readonly Float32Array[]): number {
  const leads = steps.map((step) => {
    const [second, top] = step.toSorted().subarray(-2);
    return (top - second) / Math.sqrt(meanAndVariance(step).variance) || 0;
  });
  return sum(leads) / leads.length;
}

/** Greedy labels along one axis, and whichever of the first and last class wins more of the steps. */
function readAlong(outputs: readonly OutputTensor[], axis: number): CtcLayout & { blankShare: number; labels: number } {
  const tops = outputs.flatMap((output) => [...new RowView(output, axis).argmaxPerRow()]);
  const lastClass = new RowView(outputs[0], axis).width - 1;
  const [first, last] = [0, lastClass].map((label) => tops.filter((top) => top === label).length / tops.length);
  return { axis, blank: last > first ? lastClass : 0, blankShare: Math.max(first, last), labels: new Set(tops).size };
}

/** Chooses the class axis. Each sign in turn narrows the candidates, unless none has it. */
function chooseClassAxis(outputs: readonly OutputTensor[], statedClasses: number | undefined): number | undefined {
  const { dims } = outputs[0];
  // The time axis may vary between examples, and the class axis cannot.
  const isFixed = (axis: number): boolean => outputs.every((output) => output.dims.at(axis) === dims.at(axis));
  let axes = [-1, -2, -3].filter((axis) => (dims.at(axis) ?? 0) >= 3 && isFixed(axis));
  const hasBlank = (axis: number): boolean => readAlong(outputs, axis).blankShare >= LEAST_BLANKS;
  const signs = [
    (axis: number): boolean => dims.at(axis) === statedClasses,
    (axis: number): boolean => isNormalized(stepsOf(outputs, axis)),
    hasBlank,
  ];
  for (const sign of signs) {
    const matching = axes.length > 1 ? axes.filter(sign) : [];
    if (matching.length) axes = matching;
  }
  if (axes.length < 2 || !hasBlank(axes[0])) return axes.at(0);
  const leads = axes.map((axis) => meanLead(stepsOf(outputs, axis)));
  return axes[leads.indexOf(Math.max(...leads))];
}

/** Whether the columns vary by similar amounts, as the logits of one head do. */
function shareScale(columns: readonly ColumnStats[]): boolean {
  const ranges = columns.map(({ low, high }) => high - low).filter((range) => range > 0);
  return quantile(ranges, 0.9) <= MAX_RANGE_RATIO * quantile(ranges, 0.1);
}

/** Finds how to decode an output as CTC. Without evidence for the task, its values must look the part too. */
export function findCtcLayout(
  { graph, examples, hasEvidence, facts }: TaskContext,
  name: string,
): CtcLayout | undefined {
  const outputs = examples.map((example) => example[name]);
  const { integer, dims } = outputs[0];
  if (integer || dims.length < 2) return undefined;
  if (!hasEvidence && (takesTokens(graph.inputs) || Object.keys(examples[0]).length > 1 || dims.length !== 3))
    return undefined;
  const axis = chooseClassAxis(outputs, facts.vocabulary?.length);
  if (axis === undefined) return undefined;
  const { blank, blankShare, labels } = readAlong(outputs, axis);
  if (hasEvidence) return { axis, blank: facts.blank ?? blank };

  const { count, width } = new RowView(outputs[0], axis);
  if (count < LEAST_STEPS || blankShare < LEAST_BLANKS || labels < 3) return undefined;
  if (axis !== -1 && (width < INNER_AXIS_GUESS.classes || meanLead(stepsOf(outputs, axis)) < INNER_AXIS_GUESS.lead))
    return undefined;
  const [all] = computeColumnStats(examples, name);
  // Probabilities of a line sum to 1 at each step, and a detector's do not.
  if (isProbability(all)) return Math.abs(all.mean * width - 1) > 1e-2 ? undefined : { axis, blank };
  // A raw head's rows mix fields of boxes with probabilities, and a forecast has series of unlike sizes.
  const classes = computeColumnStats(examples.slice(0, 1), name, axis);
  return classes.some(isProbability) || !shareScale(classes) ? undefined : { axis, blank };
}

/** Takes each step's top class, merges repeats and drops the blanks. */
export function decodeCtc(output: OutputTensor, { axis, blank }: CtcLayout): number[] {
  return [...new RowView(output, axis).argmaxPerRow()].filter(
    (label, step, all) => label !== blank && label !== all[step - 1],
  );
}
