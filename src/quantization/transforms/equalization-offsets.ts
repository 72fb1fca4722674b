import { isIdentityAffine } from '../../ir/graph/affine.js';
import { staticAxisSize } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import type { Node, Value } from '../../ir/graph/node.js';
import type { ChannelRanges } from '../observers/calibration-ranges.js';
import { propagateChannels } from './channel-flow.js';
import type { ChannelMap } from './trace-channels.js';

type Shifts = Map<string, Float64Array>;

function inherited(node: Node, map: ChannelMap, shifts: Shifts): Float64Array[] | undefined {
  const axis = map.tensors.get(node.id)?.axis ?? 0;
  const of = (value: Value): Float64Array =>
    shifts.get(value.name) ?? new Float64Array(staticAxisSize(value, axis) ?? 0);
  if (!node.operands.some(({ name }) => shifts.has(name))) return undefined;
  if (node.op === 'Add') return [node.operands.map(of).reduce((a, b) => a.map((shift, c) => shift + b[c]))];
  if (node.op === 'Concat') return [Float64Array.from(node.operands.flatMap((value) => [...of(value)]))];
  const input = map.tensors.get(node.input.name);
  const shift = shifts.get(node.input.name);
  if (!input || !shift) return undefined;
  // Sending the channels' own numbers through the node shows where each one lands.
  const flow = propagateChannels(node, { axis: input.axis, classes: input.classes.map((_, c) => c) });
  return flow?.outputs.map(({ classes }) => Float64Array.from(classes, (c) => shift[c]));
}

/** What to subtract from each channel of the signed tensors, so that it sits in the middle of a symmetric grid. */
export function chooseEqualizationOffsets(
  graph: Graph,
  map: ChannelMap,
  envelopes: ReadonlyMap<string, ChannelRanges>,
): Shifts {
  const shifts: Shifts = new Map();
  // A shift would add a second pass to a Mul that only applies gains.
  const bare = new Set(map.floatAffines.filter(({ affine }) => isIdentityAffine(affine)).map(({ output }) => output));
  const isFree = ({ name }: Value): boolean =>
    map.transformSources.has(name) && !map.tensorsWithoutOffsets.has(name) && !bare.has(name);
  for (const node of graph.nodes()) {
    if (!node.results.length || !map.tensors.has(node.id)) continue;
    const envelope = envelopes.get(node.id);
    if (map.transformSources.has(node.id)) {
      if (envelope?.signed && isFree(node.output)) shifts.set(node.id, envelope.centre);
      continue;
    }
    // A branch with no grid of its own can take whatever shift centres the sum.
    const slack = node.op === 'Add' && node.operands.find((x) => isFree(x) && x.soleConsumer && !envelopes.has(x.name));
    if (slack && envelope?.signed && node.inputs[0] !== node.inputs[1]) {
      const others = inherited(node, map, shifts)?.[0];
      shifts.set(
        slack.name,
        envelope.centre.map((centre, c) => centre - (others?.[c] ?? 0)),
      );
    }
    for (const [index, shift] of inherited(node, map, shifts)?.entries() ?? [])
      shifts.set(node.results[index].name, shift);
  }
  return shifts;
}
