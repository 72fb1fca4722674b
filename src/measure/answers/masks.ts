import type { Value } from '../../graph/node.js';
import { product } from '../../graph/tensor.js';
import { REARRANGERS } from '../../targets/operators.js';
import { columnsOf, featureAxis, isProbability, Rows, sumToOne } from './columns.js';
import { isHeat } from './scores.js';
import type { Clues, Output, Recognizer } from './task.js';

/** Pixel values do not fall this low, normalized or not. */
const LOGIT_FLOOR = -4;
const MOST_CLASSES = 256;
const LEAST_PIXELS = 64;

function endsInSigmoid(value: Value | undefined): boolean {
  let node = value?.producer;
  while (node && (REARRANGERS.has(node.type) || ['Identity', 'Resize', 'Cast', 'Clip'].includes(node.type)))
    node = node.input.producer;
  return node?.type === 'Sigmoid' || node?.type === 'Softmax';
}

/** How to read each pixel's class off an output, if it is a mask. */
function classifierFor({ graph, examples, forced }: Clues, name: string): ((output: Output) => Int32Array) | undefined {
  const { dims, integer } = examples[0][name];
  if (dims.length < 3 || product(dims) < LEAST_PIXELS) return undefined;
  if (integer) return ({ values }) => Int32Array.from(values);
  // Maps of several sizes are the levels of a detection head. A recurrent state beside a mask is much wider than it.
  const isOtherLevel = (other: Output): boolean =>
    other.dims.length > 3 && other.dims[1] === dims[1] && String(other.dims) !== String(dims);
  if (!forced && Object.values(examples[0]).some(isOtherLevel)) return undefined;
  const axis = dims.length > 3 ? featureAxis(examples[0][name]) : undefined;
  if (new Rows(examples[0][name], axis).width > MOST_CLASSES) return undefined;
  const columns = columnsOf(examples, name, axis);
  const bounded = columns.every(isProbability);
  const logits = columns.some(({ low }) => low < LOGIT_FLOOR) && columns.every(({ high }) => high < 100);
  if (columns.length === 1) {
    const isMap = dims.filter((size) => size > 4).length > 1;
    const isMask = isMap && (bounded ? endsInSigmoid(graph.find(name)) : logits && dims.length > 3);
    return isMask || forced
      ? ({ values }) => Int32Array.from(values, (value) => Number(value > (bounded ? 0.5 : 0)))
      : undefined;
  }
  const signed = columns.some(({ low }) => low < 0) && !columns.some(isProbability) && !columns.every(isHeat);
  const isMask = sumToOne(columns) || (columns.length === 3 ? logits : signed);
  return columns.length && (isMask || forced) ? (output) => new Rows(output, axis).tops() : undefined;
}

/** Intersection over union, of all that is not class 0. */
export const recognizeMasks: Recognizer = (clues) => {
  const [found] = Object.keys(clues.examples[0]).flatMap((name) => {
    const classify = classifierFor(clues, name);
    return classify ? [{ name, classify }] : [];
  });
  if (!found) return undefined;
  const { name, classify } = found;
  return {
    kind: 'masks',
    judge(want, got) {
      const [a, b] = [want, got].map((example) => classify(example[name]));
      const verdict = { agreed: 0, outOf: 0 };
      for (let i = 0; i < a.length; i++) {
        if (!a[i] && !b[i]) continue;
        verdict.outOf++;
        if (a[i] === b[i]) verdict.agreed++;
      }
      return [verdict];
    },
    total: (verdicts) => ({ count: verdicts.filter(({ outOf }) => outOf).length }),
    show(example) {
      const { dims } = example[name];
      const mask = classify(example[name]);
      const width = dims[dims.length - (dims.length > 3 && featureAxis(example[name]) === -1 ? 2 : 1)];
      return { mask, width, height: mask.length / width };
    },
  };
};
