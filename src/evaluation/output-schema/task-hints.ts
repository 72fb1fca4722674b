/**
 * Collects evidence of which task each model output serves (classification, detection, embeddings and so on): from
 * config files, from the outputs' names, and from the graph's last operators. `output-schema.ts` tries the hints in
 * order.
 *
 * Tasks have their `--task` names. Among them, `classes` is single-label and `labels` is multi-label classification,
 * `spans` is extractive question answering, `maps` is dense regression, `matches` is image-to-text retrieval, `speech`
 * is waveform generation, and `tokens` is next-token prediction.
 */

import type { OutputMetadata, SourcedConfig } from '../../data/configs/fields.js';
import type { Graph } from '../../ir/graph/graph.js';
import { isLayer } from '../../ir/operators.js';
import { isOutputInUnitRange, isSingleVector } from '../tasks/columns.js';
import { findOutputActivation, type OutputActivation } from '../tasks/output-activation.js';
import type { ExampleOutputs, OutputTensor } from '../tasks/task.js';
import type { TaskName } from '../tasks/tasks.js';

/** A reason to believe that some outputs hold the predictions of one task. */
export interface TaskHint {
  /** The task, as `--task` names it. */
  task: TaskName;
  /** The source of the hint, as a phrase that the user reads after the word "from". */
  from: string;
  /** The names of the outputs that may hold the predictions. */
  outputs: readonly string[];
  /** Metadata about those outputs, which overrides that of the config files. */
  metadata?: OutputMetadata;
}

/** The output names that exporters use for each task. All outputs that match one pattern are examined together. */
const OUTPUT_NAME_PATTERNS: { task: TaskName; pattern: RegExp }[] = [
  { task: 'spans', pattern: /^(start|end)_(logits|scores)$/i },
  { task: 'keypoints', pattern: /^simcc|^(pred_)?(heat_?maps?|keypoints|kpts|landmarks)$/i },
  { task: 'maps', pattern: /(^|_)(depths?|disp|disparity|flow)(_|$)/i },
  { task: 'speech', pattern: /^(waveforms?|wav|audio|speech)$/i },
  { task: 'matches', pattern: /(image|vision|text).*(embeds|pooler_output)$/i },
  {
    task: 'embeddings',
    pattern: /(^|\/)(last_hidden_state|pooler_output)$|(^|_)(embs?|embeds?|embeddings?|[dx]_?vectors?)$/i,
  },
];

/** The names that exporters give to hidden states, attention weights and embeddings. */
const BACKBONE_OUTPUT_NAME =
  /(^|\/)(last_hidden_state|pooler_output|(encoder_)?(last_)?hidden_states?|attentions)(\W|_|$)|(^|_)(embeds|embeddings?)$/i;

/** Returns whether an output's name marks it as hidden states, attention weights or embeddings, and so not as a task head's result. */
export const isBackboneOutput = (output: string): boolean => BACKBONE_OUTPUT_NAME.test(output);

/** Returns whether an output is also the input of a weighted layer, as the features before a classifier are. */
function feedsWeightedLayer(graph: Graph, output: string): boolean {
  return [...(graph.find(output)?.consumers ?? [])].some(isLayer);
}

/**
 * Returns whether an output of shape [1, N, 1] holds one score for each of a detector's N grid cells. Such an output
 * looks like a vector of N class scores, so it is recognized by a sibling output of shape [1, N, K].
 */
function isPerCellScore(example: ExampleOutputs, name: string): boolean {
  const { dims } = example[name];
  const hasRowPerCell = (sibling: OutputTensor): boolean =>
    sibling.dims.length === 3 && sibling.dims[1] === dims[1] && sibling.dims[2] > 1;
  return dims.length === 3 && dims[2] === 1 && Object.values(example).some(hasRowPerCell);
}

/** Derives hints from the operators that produce or consume the outputs. */
function findOperatorHints(graph: Graph, example: ExampleOutputs, outputs: readonly string[]): TaskHint[] {
  const vectors = outputs.filter((name) => isSingleVector(example[name]) && !isPerCellScore(example, name));
  const vectorsAndSequences = outputs.filter((name) => vectors.includes(name) || example[name].dims.length === 3);
  const endingIn = (names: readonly string[], activation: OutputActivation): string[] =>
    names.filter((name) => findOutputActivation(graph, name) === activation);
  return [
    { task: 'classes', from: 'the Softmax that makes it', outputs: endingIn(vectors, 'Softmax') },
    { task: 'labels', from: 'the Sigmoid that makes it', outputs: endingIn(vectors, 'Sigmoid') },
    {
      task: 'embeddings',
      from: 'the normalization that makes it',
      outputs: endingIn(vectorsAndSequences, 'normalization').filter((name) => !isOutputInUnitRange([example], name)),
    },
    {
      task: 'embeddings',
      from: 'the layer that reads it',
      outputs: vectors.filter((name) => feedsWeightedLayer(graph, name)),
    },
  ];
}

/** Marks as class scores each vector whose length is the number of classes in a config. `from` names that config. */
function findClassCountHints(
  configs: readonly SourcedConfig[],
  example: ExampleOutputs,
  outputs: readonly string[],
): TaskHint[] {
  return configs.map(({ classCount, from }) => ({
    task: 'classes',
    from,
    outputs: outputs.filter((name) => isSingleVector(example[name]) && example[name].values.length === classCount),
  }));
}

/** Returns all hints, the strongest first. `example` holds the FP32 model's outputs on one input. */
export function findTaskHints(
  graph: Graph,
  configs: readonly SourcedConfig[],
  example: ExampleOutputs,
  hasKvCache: boolean,
): TaskHint[] {
  const outputs = Object.keys(example);
  // These are the outputs that may hold a task head's predictions, as opposed to the backbone's features.
  const headOutputs = outputs.filter((name) => !isBackboneOutput(name));
  const tokenLogits = headOutputs.filter((name) => hasKvCache && /logits/i.test(name) && example[name].dims.length > 1);
  return [
    ...configs.flatMap(({ task, from }) => (task ? [{ task, from, outputs: headOutputs }] : [])),
    { task: 'tokens', from: 'its name, and the KV cache beside it', outputs: tokenLogits },
    ...OUTPUT_NAME_PATTERNS.map(({ task, pattern }) => ({
      task,
      from: 'its name',
      outputs: outputs.filter((name) => pattern.test(name)),
    })),
    ...findOperatorHints(graph, example, headOutputs),
    // A class count is weaker than the operators, because a multi-label classifier's config has a class count too.
    ...findClassCountHints(configs, example, headOutputs),
  ];
}
