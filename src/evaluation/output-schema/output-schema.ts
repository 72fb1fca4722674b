/**
 * Infers a model's output schema: which task each output serves, and so which metric compares it with FP32's.
 *
 * A *head* is one set of predictions, such as a detector's boxes and scores, with its place in the outputs. Its `kind`
 * is its task. A *slice* is an output, or some columns of one, with a single role. An *example* is one input item, such
 * as an image, and is represented by the model's outputs for it. A head's `layout` says how to decode its predictions,
 * and its `from` names the evidence for its task, in words for the user. A head is `guessed` if its task was inferred
 * from shapes and values alone. A *backbone output* is one whose name marks it as hidden states, attention weights or
 * embeddings.
 */

import type { Choice } from '../../common/api/choices.js';
import { KenosisError } from '../../common/errors.js';
import type { OutputMetadata, SourcedConfig } from '../../data/configs/fields.js';
import { findImageAxes } from '../../data/images/preprocessing.js';
import { allNumbers } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { findStatesByName, type RecurrentState } from '../../ir/graph/states.js';
import { findRankedOutputs } from '../fidelity/align-rows.js';
import { type ColumnGroups, findColumnGroups, SINGLE_GROUP } from '../fidelity/column-groups.js';
import { findSeriesLayout } from '../fidelity/time-series.js';
import type { ExampleOutputs, OutputSlice } from '../tasks/task.js';
import { findTaskHeads, GUESSING_ORDER, type TaskHead, type TaskName } from '../tasks/tasks.js';
import { findTaskHints, isBackboneOutput, type TaskHint } from './task-hints.js';

/** The meaning of each of a model's outputs, as plain data. */
export interface OutputSchema {
  heads: TaskHead[];
  /** The outputs that are fed back as inputs of the next call. */
  states: RecurrentState[];
  /** The outputs and columns that belong to no head and are not states. */
  unknownSlices: OutputSlice[];
  /** For each output, the groups of columns whose errors are measured separately because their scales differ. */
  columnGroups: Record<string, ColumnGroups>;
  /** The outputs whose rows the model selects and sorts, as with TopK or non-maximum suppression. */
  rankedOutputs: string[];
}

/** Everything that is known about a model's task before the model runs. */
export interface TaskEvidence {
  graph: Graph;
  /** The value of `--task`. */
  task?: Choice<'task'>;
  /** What the model's metadata and the config files beside it state. Earlier entries take precedence. */
  configs?: readonly SourcedConfig[];
  /** Hints that follow from a recognized architecture, such as Segment Anything. They are tried first. */
  hints?: readonly TaskHint[];
}

/** Tasks that fit almost any values of the right shape. They are guessed only while no head but embeddings has been found. */
const LAST_RESORT_TASKS: readonly TaskName[] = [
  'maps', // Dense regression, such as depth.
  'spans', // Extractive question answering.
  'tags', // Token classification.
  'words', // Speech recognition.
  'text', // OCR.
  'scores', // A detection head whose boxes are not decoded.
  'classes', // Single-label classification.
  'ranking', // One score per input, as from a reranker.
];

/** The tasks for which a time-series forecast can be mistaken: dense regression and classification. */
const FORECAST_LIKE_TASKS: readonly TaskName[] = ['maps', 'classes'];

/** Returns the examples with only the named outputs. */
function selectOutputs(examples: readonly ExampleOutputs[], names: readonly string[]): ExampleOutputs[] {
  return examples.map((example) => Object.fromEntries(names.map((name) => [name, example[name]])));
}

function createTaskMismatchError(task: Choice<'task'>, example: ExampleOutputs): KenosisError {
  const shapes = Object.entries(example).map(([name, { dims }]) => `"${name}" [${dims.join(', ')}]`);
  const remedy =
    task === 'detections'
      ? 'For a head whose boxes are not decoded, use --task scores'
      : 'Choose another, or leave it out';
  return new KenosisError('invalid-option', `--task ${task} does not fit the outputs ${shapes.join(', ')}. ${remedy}.`);
}

/** Merges the configs into one set of metadata. A fixed image size in the graph overrides the configs' size. */
function mergeMetadata(graph: Graph, configs: readonly SourcedConfig[]): OutputMetadata {
  const [fixedImageSize] = graph.inputs.flatMap((input) => {
    const heightAxis = input.declared?.dims?.length === 4 ? findImageAxes(input)?.heightAxis : undefined;
    const size = heightAxis === undefined ? undefined : input.declared?.dims?.slice(heightAxis).slice(0, 2);
    return allNumbers(size) ? [size] : [];
  });
  const firstDefined = <Key extends keyof OutputMetadata>(key: Key): OutputMetadata[Key] =>
    configs.find((config) => config[key] !== undefined)?.[key];
  return {
    classes: firstDefined('classes'),
    keypointShape: firstDefined('keypointShape'),
    blankTokenId: firstDefined('blankTokenId'),
    vocabulary: firstDefined('vocabulary'),
    sampleRate: firstDefined('sampleRate'),
    imageSize: fixedImageSize ?? firstDefined('imageSize'),
  };
}

/**
 * Assigns outputs to heads. If the user names a task, only that is tried. Otherwise the tasks that have hints are tried, the
 * strongest hint first, and then tasks are guessed from shapes and values. An output belongs to the first head that claims it.
 */
function findHeads(
  { graph, task, configs = [], hints: familyHints = [] }: TaskEvidence,
  examples: readonly ExampleOutputs[],
  outputs: readonly string[],
  hasKvCache: boolean,
): TaskHead[] {
  const configMetadata = mergeMetadata(graph, configs);
  const heads: TaskHead[] = [];
  const isClaimed = (name: string): boolean =>
    heads.some(({ outputSlices }) => outputSlices.some(({ output }) => output === name));
  const tryHint = (hint: TaskHint, { isTaskKnown }: { isTaskKnown: boolean }): void => {
    const unclaimed = hint.outputs.filter((name) => !isClaimed(name));
    if (!unclaimed.length) return;
    const metadata = { ...configMetadata, ...hint.metadata };
    const context = { graph, examples: selectOutputs(examples, unclaimed), isTaskKnown, metadata };
    heads.push(...findTaskHeads(hint.task, context, hint.from));
  };
  if (task === 'none' || !outputs.length) return [];

  if (task) {
    const eligibleOutputs = outputs.filter((name) => task === 'embeddings' || !isBackboneOutput(name));
    // The first try takes only the outputs whose values are typical of the task. If there are none, `isTaskKnown` makes
    // the second try accept any output of the right shape.
    tryHint({ task, from: '--task', outputs: eligibleOutputs }, { isTaskKnown: false });
    if (!heads.length)
      tryHint(
        { task, from: '--task', outputs: eligibleOutputs.length ? eligibleOutputs : outputs },
        { isTaskKnown: true },
      );
    if (!heads.length) throw createTaskMismatchError(task, examples[0]);
    return heads.map((head) => ({ ...head, guessed: false }));
  }

  const [firstExample] = selectOutputs(examples, outputs);
  for (const hint of [...familyHints, ...findTaskHints(graph, configs, firstExample, hasKvCache)])
    tryHint(hint, { isTaskKnown: true });

  const nonBackboneOutputs = outputs.filter((name) => !isBackboneOutput(name));
  for (const kind of GUESSING_ORDER) {
    if (LAST_RESORT_TASKS.includes(kind) && heads.some((head) => head.kind !== 'embeddings')) continue;
    tryHint({ task: kind, from: 'its shape and values', outputs: nonBackboneOutputs }, { isTaskKnown: false });
  }
  return heads;
}

/** Returns the outputs, and the columns of outputs, that none of `knownSlices` covers. */
function findUnknownSlices(
  example: ExampleOutputs,
  outputs: readonly string[],
  knownSlices: readonly OutputSlice[],
): OutputSlice[] {
  return outputs.flatMap((output): OutputSlice[] => {
    const outputSlices = knownSlices.filter((slice) => slice.output === output);
    if (!outputSlices.length) return [{ output, role: 'not known' }];
    const { axis } = outputSlices[0];
    if (axis === undefined) return [];
    const covered = new Set(outputSlices.flatMap(({ columns = [] }) => columns));
    const allColumns = [...Array(example[output].dims.at(axis)).keys()];
    const columns = allColumns.filter((column) => !covered.has(column));
    return columns.length ? [{ output, role: 'not known', axis, columns }] : [];
  });
}

/**
 * Infers the schema from the evidence and from the FP32 model's outputs on a few examples.
 *
 * @throws KenosisError if `--task` names a task that fits none of the outputs.
 */
export function inferOutputSchema(evidence: TaskEvidence, examples: readonly ExampleOutputs[]): OutputSchema {
  const { graph } = evidence;
  const allOutputs = Object.keys(examples[0] ?? {});
  const states = findStatesByName(graph).filter(({ output }) => allOutputs.includes(output));
  const outputs = allOutputs.filter((name) => !states.some(({ output }) => output === name));
  // An empty output reveals nothing about its task, so the example with the fewest empty outputs goes first.
  const countNonEmpty = (example: ExampleOutputs): number =>
    outputs.filter((name) => example[name].values.length).length;
  const sortedExamples = examples.toSorted((a, b) => countNonEmpty(b) - countNonEmpty(a));
  const hasKvCache = states.some(({ isKvCache }) => isKvCache);
  const heads = findHeads(evidence, sortedExamples, outputs, hasKvCache);
  const knownSlices = heads.flatMap((head) => head.outputSlices);

  // An output may hold forecasts unless its head rules that out: the head was not guessed, or its task is one that a
  // forecast cannot resemble.
  const nonForecastHeads = heads.filter(({ kind, guessed }) => !guessed || !FORECAST_LIKE_TASKS.includes(kind));
  const hasNonForecastHead = (name: string): boolean =>
    nonForecastHeads.some(({ outputSlices }) => outputSlices.some(({ output }) => output === name));
  const groupColumns = (name: string): ColumnGroups => {
    if (!outputs.includes(name)) return SINGLE_GROUP;
    const groups = findColumnGroups(examples, name, knownSlices);
    const mayBeForecast =
      evidence.task !== 'none' && !hasNonForecastHead(name) && !groups.isGroupInUnitRange.includes(true);
    const timeSeries = mayBeForecast ? findSeriesLayout(sortedExamples.map((example) => example[name])) : undefined;
    return timeSeries ? { ...SINGLE_GROUP, timeSeries } : groups;
  };
  return {
    heads,
    states,
    unknownSlices: findUnknownSlices(sortedExamples[0], outputs, knownSlices),
    columnGroups: Object.fromEntries(allOutputs.map((name) => [name, groupColumns(name)])),
    rankedOutputs: findRankedOutputs(graph),
  };
}

/** Creates a schema from heads that the caller already knows, such as the next-token logits of a text generator. */
export function createSchemaFromHeads(
  ...knownHeads: Pick<TaskHead, 'kind' | 'layout' | 'outputSlices'>[]
): OutputSchema {
  const heads = knownHeads.map((head) => ({ ...head, from: 'how it is run', guessed: false }));
  return { heads, states: [], unknownSlices: [], columnGroups: {}, rankedOutputs: [] };
}
