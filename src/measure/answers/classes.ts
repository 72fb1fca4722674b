import type { Graph } from '../../graph/graph.js';
import { columnsOf, isProbability, isVector, Rows } from './columns.js';
import { looksEmbedded } from './embeddings.js';
import { type Clues, type Output, type Recognizer, verdictOf } from './task.js';

function takesTokens({ inputs: [first] }: Graph): boolean {
  return first?.declared?.type === 'int64' || first?.declared?.type === 'int32';
}

/** How to read the classes off an output: one, or one for each token. */
function classifierFor({ graph, examples, forced }: Clues, name: string): ((output: Output) => Int32Array) | undefined {
  const output = examples[0][name];
  if (output.integer) return output.dims.length < 3 || forced ? ({ values }) => Int32Array.from(values) : undefined;
  if (output.values.length === 1) {
    const bounded = columnsOf(examples, name).every(isProbability);
    return bounded || forced ? ({ values }) => Int32Array.of(Number(values[0] > (bounded ? 0.5 : 0))) : undefined;
  }
  if (isVector(output) && output.values.length === Math.max(...output.dims))
    return ({ values }) => new Rows({ ...output, dims: [values.length], values }, -1).tops();
  return output.dims.length === 2 || forced || (output.dims.length === 3 && takesTokens(graph))
    ? (found) => new Rows(found, -1).tops()
    : undefined;
}

export const recognizeClasses: Recognizer = (clues) => {
  const all = Object.keys(clues.examples[0]).flatMap((name) => {
    const classify = classifierFor(clues, name);
    return classify ? [{ name, classify }] : [];
  });
  const scored = all.filter(({ name }) => clues.forced || !looksEmbedded(clues.examples, name));
  if (!scored.length) return undefined;
  return {
    kind: 'classes',
    judge: (want, got) =>
      scored.map(({ name, classify }) => {
        const theirs = classify(got[name]);
        return verdictOf(Array.from(classify(want[name]), (label, i) => label === theirs[i]));
      }),
    show: (example) => ({ classes: [...scored[0].classify(example[scored[0].name])] }),
  };
};
