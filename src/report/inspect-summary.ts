/**
 * Formats the summary that `kenosis inspect` prints.
 *
 * In the result, `record` is the metadata that Kenosis stores in a model that it writes, `spec` describes the model's
 * family and graphs, and `onCpu` lists the nodes that the WebGPU provider leaves to the CPU.
 */

import type { OutputMeaning, Profile } from '../common/api/measures.js';
import type { InspectResult, ModelSpec, TensorInfo } from '../common/api/results.js';
import { formatBytes, formatCount, formatMs, formatPercent } from '../common/format.js';
import { describeOutputSlice } from './agreement.js';
import { describeKernels, describePreprocessing, listNames, MAX_EXAMPLE_NAMES } from './describe.js';
import { createFloatLayerTable, type Table } from './tables.js';
import { createField, type Field, joinParagraphs, renderFields, renderTable } from './terminal-layout.js';

/** How many layers or other nodes a list or the profile shows. */
const MAX_LISTED_NODES = 10;
/**
 * A dynamic axis whose name is longer than this is shown as "?". Some exporters name an axis by the whole formula for
 * its size.
 */
const MAX_DIM_CHARACTERS = 32;

function describeTensor({ name, type, shape }: TensorInfo): string {
  const dims = shape?.map((dim) => (dim === null || String(dim).length > MAX_DIM_CHARACTERS ? '?' : dim));
  return `${name}: ${type ?? 'unknown'}[${dims?.join(', ') ?? '...'}]`;
}

function describeOperatorCounts(counts: Record<string, number>): string {
  return Object.entries(counts)
    .map(([operator, count]) => `${count} ${operator}`)
    .join(', ');
}

/** Names the model's *family* (its kind, such as text generator), the evidence for it, and the role of each graph. */
function describeFamily({ family, from, parts }: ModelSpec): string[] {
  const roles = parts.length > 1 ? parts.map(({ path, role }) => `${path}: ${role}`) : [];
  return [`${family} (from: ${from})`, ...roles];
}

/** Says what one output holds (`role`), which `--task` it serves (`meaning`), and how that is known (`from`). */
function describeOutputMeaning(output: OutputMeaning): string {
  const { meaning, role, from, guessed } = output;
  if (meaning === 'unknown') return `${describeOutputSlice(output)}: not known`;
  const evidence = guessed ? 'a guess from one synthetic sample' : `from ${from}`;
  return `${describeOutputSlice(output)}: ${role}, for --task ${meaning} (${evidence})`;
}

/** Says what each output holds, and which outputs are recurrent state. The public JSON calls this schema `use`. */
function describeOutputSchema(schema: InspectResult['use']): string[] {
  if (!schema) return ['not known, since the model does not run on synthetic inputs'];
  const lines = schema.outputs.filter(({ meaning }) => meaning !== 'state').map(describeOutputMeaning);
  const states = schema.states.map(({ input, output }) => `"${output}" as "${input}"`);
  if (states.length)
    lines.push(`${formatCount(states.length, 'state')}, fed back: ${listNames(states, MAX_EXAMPLE_NAMES)}`);
  return lines;
}

/**
 * Creates the fields that say how ONNX Runtime runs a quantized model, and where it may compute wrong values. `faults`
 * are the layers whose integer kernel is wrong on any CPU, as with a bias at the wrong scale.
 */
function createRuntimeFields({ kernels, saturatingLayers, faults }: NonNullable<InspectResult['runtime']>): Field[] {
  const saturationRisk = saturatingLayers.length
    ? [
        `${formatCount(saturatingLayers.length, 'layer')} can saturate, and give wrong sums, on x64 CPUs without VNNI:`,
        listNames(saturatingLayers, MAX_LISTED_NODES),
      ]
    : ['safe: no integer layer can saturate'];
  return [
    ...createField('Kernels', describeKernels(kernels), describeOperatorCounts(kernels.operators)),
    ...createField('Without VNNI', saturationRisk),
    ...createField('Wrong values', ...faults.map(({ name, reason }) => `${name}: ${reason}`)),
  ];
}

/** Lists each layer's scheme, and its group size if any layer has one. */
function createLayerTable({ layers, layerBits }: InspectResult): Table {
  const groupSizes = new Map(
    layerBits.flatMap(({ name, blockSize }) => (blockSize ? [[name, String(blockSize)]] : [])),
  );
  const withGroupSize = (row: string[], cell: string): string[] => (groupSizes.size ? [...row, cell] : row);
  const rows = layers.map(({ name, operator, scheme }) =>
    withGroupSize([name, operator, scheme], groupSizes.get(name) ?? '–'),
  );
  return [withGroupSize(['Layer', 'Operator', 'Scheme'], 'Group size'), ...rows];
}

function renderProfile({ totalMs, operators, layers }: Profile): string {
  const formatTimeAndShare = (ms: number): string[] => [formatMs(ms), formatPercent((100 * ms) / (totalMs || 1))];
  return joinParagraphs(
    renderTable([
      ['Operator', 'Kernels', 'Time', 'Share'],
      ...operators.map(({ operator, count, ms }) => [operator, String(count), ...formatTimeAndShare(ms)]),
    ]),
    renderTable([
      ['Slowest layers', 'Operator', 'Time', 'Share'],
      ...layers.slice(0, MAX_LISTED_NODES).map(({ name, operator, ms }) => [name, operator, ...formatTimeAndShare(ms)]),
    ]),
  );
}

/** Formats the result of `inspect` for the terminal. The other graphs of a folder follow its main one. */
export function formatInspectSummary(result: InspectResult): string {
  const { path, bytes, opset, inputs, outputs, operators, layers, record, runtime, profile, spec } = result;
  const weights = Object.entries(result.weights).map(
    ([type, stored]) =>
      `${type}: ${formatCount(stored.values, 'value')} in ${formatCount(stored.tensors, 'tensor')}, ${formatBytes(stored.bytes)}`,
  );
  const cpuNodes = result.onCpu?.map(({ name, operator }) => `${name} (${operator})`);
  const fields = renderFields([
    ['Model', `${path}, ${formatBytes(bytes)}, opset ${opset}`],
    ...createField('Family', spec && describeFamily(spec)),
    ...createField('Inputs', inputs.map(describeTensor)),
    ...createField('Outputs', outputs.map(describeTensor)),
    ...createField('Meaning', describeOutputSchema(result.use)),
    ['Operators', describeOperatorCounts(operators)],
    ...createField('Weights', weights),
    ...createField('Written by', record && `Kenosis ${record.version}, for target ${record.target}`),
    ...createField('Preprocessing', record && describePreprocessing(record.preprocessing)),
    ...(runtime ? createRuntimeFields(runtime) : []),
    ...createField(
      'WebGPU',
      cpuNodes && `leaves ${listNames(cpuNodes, MAX_LISTED_NODES) || 'no real work'} to the CPU`,
    ),
  ]);
  return joinParagraphs(
    fields,
    layers.length > 0 && renderTable(createLayerTable(result)),
    runtime?.floatLayers.length && renderTable(createFloatLayerTable(runtime.floatLayers)),
    profile && renderProfile(profile),
    ...(result.otherParts ?? []).map(formatInspectSummary),
  );
}
