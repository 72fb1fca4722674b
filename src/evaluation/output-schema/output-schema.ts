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
import type { Example, OutputField } from '../tasks/task.js';
import { findTaskHeads, GUESSING_ORDER, type TaskHead, type TaskName } from '../tasks/tasks.js';
import { findTaskHints, isBackboneOutput, type TaskHint } from './task-hints.js';

/** What each of a model's outputs means. It is plain data, and is worked out once. */
export interface OutputSchema {
  heads: TaskHead[];
  states: RecurrentState[];
  /** All that is neither. */
  unknownFields: OutputField[];
  /** For each output, its runs of columns that are on unlike scales. */
  columnGroups: Record<string, ColumnGroups>;
  /** The outputs whose rows the model picks and orders. */
  rankedOutputs: string[];
}

/** All that is known of a model before it runs. */
export interface TaskEvidence {
  graph: Graph;
  /** The kind that the user names. */
  task?: Choice<'task'>;
  /** What its metadata and the files around it say, the nearest first. */
  stated?: readonly SourcedConfig[];
  /** What its family says. */
  hints?: readonly TaskHint[];
}

/** These fit nearly any numbers of the right shape, so they are not guessed beside an answer of another kind. */
const WEAK: readonly TaskName[] = ['maps', 'spans', 'tags', 'words', 'text', 'scores', 'classes', 'ranking'];

/** A forecast can pass for these. */
const VAGUE: readonly TaskName[] = ['maps', 'classes'];

function only(examples: readonly Example[], names: readonly string[]): Example[] {
  return examples.map((example) => Object.fromEntries(names.map((name) => [name, example[name]])));
}

function doesNotFit(task: Choice<'task'>, first: Example): KenosisError {
  const outputs = Object.entries(first).map(([name, { dims }]) => `"${name}" [${dims.join(', ')}]`);
  const remedy =
    task === 'detections'
      ? 'For a head whose boxes are not decoded, use --task scores'
      : 'Choose another, or leave it out';
  return new KenosisError(
    'invalid-option',
    `--task ${task} does not fit the outputs ${outputs.join(', ')}. ${remedy}.`,
  );
}

function factsOf(graph: Graph, stated: readonly SourcedConfig[]): OutputMetadata {
  const [size] = graph.inputs.flatMap((input) => {
    const at = input.declared?.dims?.length === 4 ? findImageAxes(input)?.sizeAt : undefined;
    const sides = at === undefined ? undefined : input.declared?.dims?.slice(at).slice(0, 2);
    return allNumbers(sides) ? [sides] : [];
  });
  const nearest = <Key extends keyof OutputMetadata>(key: Key): OutputMetadata[Key] =>
    stated.find((config) => config[key] !== undefined)?.[key];
  return {
    classes: nearest('classes'),
    keypoints: nearest('keypoints'),
    blank: nearest('blank'),
    vocabulary: nearest('vocabulary'),
    sampleRate: nearest('sampleRate'),
    size: size ?? nearest('size'),
  };
}

/**
 * Each output goes to the first answer that takes it:
 * 1. The kind that the user names.
 * 2. The kinds that there is evidence for, from the strongest evidence down.
 * 3. A guess from shapes and values.
 */
function answersIn(
  { graph, task, stated = [], hints = [] }: TaskEvidence,
  examples: readonly Example[],
  outputs: readonly string[],
  hasCache: boolean,
): TaskHead[] {
  const facts = factsOf(graph, stated);
  const answers: TaskHead[] = [];
  const isTaken = (name: string): boolean => answers.some(({ fields }) => fields.some(({ output }) => output === name));
  const lookFor = ({ kind, from, outputs: among, facts: more }: TaskHint, hasEvidence: boolean): void => {
    const free = among.filter((name) => !isTaken(name));
    const clues = { graph, examples: only(examples, free), hasEvidence, facts: { ...facts, ...more } };
    if (free.length) answers.push(...findTaskHeads(kind, clues, from));
  };
  if (task === 'none' || !outputs.length) return [];

  // 1. The flag
  if (task) {
    const heads = outputs.filter((name) => task === 'embeddings' || !isBackboneOutput(name));
    // Where only some outputs look the part, the flag means those.
    lookFor({ kind: task, from: '--task', outputs: heads }, false);
    if (!answers.length) lookFor({ kind: task, from: '--task', outputs: heads.length ? heads : outputs }, true);
    if (!answers.length) throw doesNotFit(task, examples[0]);
    return answers.map((answer) => ({ ...answer, guessed: false }));
  }

  // 2. Evidence
  for (const hint of [...hints, ...findTaskHints(graph, stated, only(examples, outputs)[0], hasCache)])
    lookFor(hint, true);

  // 3. Guesses
  const hasHead = (): boolean => answers.some(({ kind }) => kind !== 'embeddings');
  const heads = outputs.filter((name) => !isBackboneOutput(name));
  for (const kind of GUESSING_ORDER) {
    if (!WEAK.includes(kind) || !hasHead()) lookFor({ kind, from: 'its shape and values', outputs: heads }, false);
  }
  return answers;
}

/** The outputs, and the columns of outputs, that no field covers. */
function leftOver(first: Example, outputs: readonly string[], fields: readonly OutputField[]): OutputField[] {
  return outputs.flatMap((output): OutputField[] => {
    const own = fields.filter((field) => field.output === output);
    if (!own.length) return [{ output, role: 'not known' }];
    const { axis } = own[0];
    if (axis === undefined) return [];
    const covered = new Set(own.flatMap(({ columns = [] }) => columns));
    const columns = [...Array(first[output].dims.at(axis)).keys()].filter((column) => !covered.has(column));
    return columns.length ? [{ output, role: 'not known', axis, columns }] : [];
  });
}

/** From the evidence, and FP32's outputs on a few examples. */
export function inferOutputSchema(evidence: TaskEvidence, examples: readonly Example[]): OutputSchema {
  const { graph } = evidence;
  const all = Object.keys(examples[0] ?? {});
  const states = findStatesByName(graph).filter(({ output }) => all.includes(output));
  const outputs = all.filter((name) => !states.some(({ output }) => output === name));
  // An empty output says nothing of its kind, so the fullest example comes first.
  const filled = (example: Example): number => outputs.filter((name) => example[name].values.length).length;
  const sorted = examples.toSorted((a, b) => filled(b) - filled(a));
  const keepsCache = states.some(({ isKvCache: grows }) => grows);
  const answers = answersIn(evidence, sorted, outputs, keepsCache);
  const fields = answers.flatMap((answer) => answer.fields);
  // An answer that there is evidence for, or that lies in few of the values, says by itself what matters.
  const isExplained = (name: string): boolean =>
    answers.some(
      ({ kind, guessed, fields: own }) =>
        (!guessed || !VAGUE.includes(kind)) && own.some(({ output }) => output === name),
    );
  const partsFor = (name: string): ColumnGroups => {
    if (!outputs.includes(name)) return SINGLE_GROUP;
    const parts = findColumnGroups(examples, name, fields);
    const isOpen = evidence.task !== 'none' && !isExplained(name) && !parts.isProbabilityGroup.includes(true);
    const series = isOpen ? findSeriesLayout(sorted.map((example) => example[name])) : undefined;
    return series ? { ...SINGLE_GROUP, series } : parts;
  };
  return {
    heads: answers,
    states,
    unknownFields: leftOver(sorted[0], outputs, fields),
    columnGroups: Object.fromEntries(all.map((name) => [name, partsFor(name)])),
    rankedOutputs: findRankedOutputs(graph),
  };
}

/** For outputs whose meaning follows from how the model is run. */
export function createSchemaFromHeads(...answers: Pick<TaskHead, 'kind' | 'layout' | 'fields'>[]): OutputSchema {
  const known = answers.map((answer) => ({ ...answer, from: 'how it is run', guessed: false }));
  return { heads: known, states: [], unknownFields: [], columnGroups: {}, rankedOutputs: [] };
}
