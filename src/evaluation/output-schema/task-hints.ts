import type { OutputMetadata, SourcedConfig } from '../../data/configs/fields.js';
import type { Graph } from '../../ir/graph/graph.js';
import { isLayer } from '../../ir/operators.js';
import { holdsProbabilities, isSingleVector } from '../tasks/columns.js';
import { findOutputActivation, type OutputActivation } from '../tasks/output-activation.js';
import type { Example, OutputTensor } from '../tasks/task.js';
import type { TaskName } from '../tasks/tasks.js';

/** A reason to look for one kind of answer. */
export interface TaskHint {
  kind: TaskName;
  /** In plain words. */
  from: string;
  /** The outputs that it may lie in. */
  outputs: readonly string[];
  facts?: OutputMetadata;
}

/** What exporters call outputs. All that match one pattern are looked at together. */
const NAMES: [RegExp, TaskName][] = [
  [/^(start|end)_(logits|scores)$/i, 'spans'],
  [/^simcc|^(pred_)?(heat_?maps?|keypoints|kpts|landmarks)$/i, 'keypoints'],
  [/(^|_)(depths?|disp|disparity|flow)(_|$)/i, 'maps'],
  [/^(waveforms?|wav|audio|speech)$/i, 'speech'],
  [/(image|vision|text).*(embeds|pooler_output)$/i, 'matches'],
  [/(^|\/)(last_hidden_state|pooler_output)$|(^|_)(embs?|embeds?|embeddings?|[dx]_?vectors?)$/i, 'embeddings'],
];

/** They are a model's workings, whatever the head that its config names. */
const INNER =
  /(^|\/)(last_hidden_state|pooler_output|(encoder_)?(last_)?hidden_states?|attentions)(\W|_|$)|(^|_)(embeds|embeddings?)$/i;

export const isBackboneOutput = (output: string): boolean => INNER.test(output);

function readByLayer(graph: Graph, output: string): boolean {
  return [...(graph.find(output)?.consumers ?? [])].some(isLayer);
}

/** One score for each of a head's cells has the shape of a vector. It shows in another output that has a row for each cell. */
function scoresCells(first: Example, name: string): boolean {
  const { dims } = first[name];
  const hasSameRows = ({ dims: other }: OutputTensor): boolean =>
    other.length === 3 && other[1] === dims[1] && other[2] > 1;
  return dims.length === 3 && dims[2] === 1 && Object.values(first).some(hasSameRows);
}

function byOperators(graph: Graph, first: Example, outputs: readonly string[]): TaskHint[] {
  const vectors = outputs.filter((name) => isSingleVector(first[name]) && !scoresCells(first, name));
  const rows = outputs.filter((name) => vectors.includes(name) || first[name].dims.length === 3);
  const madeBy = (names: readonly string[], maker: OutputActivation): string[] =>
    names.filter((name) => findOutputActivation(graph, name) === maker);
  const from = (step: string): string => `the ${step} that makes it`;
  return [
    { kind: 'classes', from: from('Softmax'), outputs: madeBy(vectors, 'Softmax') },
    { kind: 'labels', from: from('Sigmoid'), outputs: madeBy(vectors, 'Sigmoid') },
    {
      kind: 'embeddings',
      from: from('normalization'),
      outputs: madeBy(rows, 'normalization').filter((name) => !holdsProbabilities([first], name)),
    },
    {
      kind: 'embeddings',
      from: 'the layer that reads it',
      outputs: vectors.filter((name) => readByLayer(graph, name)),
    },
  ];
}

/** A stated number of classes marks the vectors of that width. It ranks below the operators, since a tagger's Sigmoid has one too. */
function byClassCount(stated: readonly SourcedConfig[], first: Example, outputs: readonly string[]): TaskHint[] {
  return stated.map(({ classCount, from }) => ({
    kind: 'classes',
    from,
    outputs: outputs.filter((name) => isSingleVector(first[name]) && first[name].values.length === classCount),
  }));
}

/** The strongest first: the model's metadata and configs, the names of its outputs, and the operators that make them. */
export function findTaskHints(
  graph: Graph,
  stated: readonly SourcedConfig[],
  first: Example,
  hasCache: boolean,
): TaskHint[] {
  const outputs = Object.keys(first);
  const heads = outputs.filter((name) => !isBackboneOutput(name));
  const logits = heads.filter((name) => hasCache && /logits/i.test(name) && first[name].dims.length > 1);
  return [
    ...stated.flatMap(({ task, from }) => (task ? [{ kind: task, from, outputs: heads }] : [])),
    { kind: 'tokens', from: 'its name, and the cache beside it', outputs: logits },
    ...NAMES.map(([pattern, kind]) => ({
      kind,
      from: 'its name',
      outputs: outputs.filter((name) => pattern.test(name)),
    })),
    ...byOperators(graph, first, heads),
    ...byClassCount(stated, first, heads),
  ];
}
