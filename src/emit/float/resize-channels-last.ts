import { channelsOf, fixedMap, sameChannels } from '../../graph/dims.js';
import type { Graph } from '../../graph/graph.js';
import type { Node, Value } from '../../graph/node.js';
import { dequantizerOf } from '../../graph/qdq.js';
import type { Rewrite } from '../../rewrite/rewrite.js';
import { interpolates, isRectifier } from '../../targets/operators.js';
import { lowers } from '../../targets/settings.js';
import { floatNodes } from './float-nodes.js';

/** The runtime's kernel works on a vector of channels. With fewer than this, most of it is idle. */
const LEAST_CHANNELS = 16;

const TO_LAST = [0, 2, 3, 1];
const TO_FIRST = [0, 3, 1, 2];

function enlargesByWholeFactors({ input, inputs, output }: Node): boolean {
  const from = fixedMap(input);
  const factors = from ? fixedMap(output)?.map((size, axis) => size / from[axis]) : undefined;
  return (factors ?? inputs[2]?.constant?.numbers())?.every(Number.isInteger) ?? false;
}

/** A float Conv leaves its result in blocks of channels, and sums and rectifiers keep it so. */
function isInBlocks(x: Value): boolean {
  let node = x.producer;
  while (node && (isRectifier(node) || node.op === 'Add')) node = node.input.producer;
  return node?.type === 'Conv';
}

function gainsByIt(resize: Node): boolean {
  const { input, output } = resize;
  if (!interpolates(resize) || input.dims?.length !== 4 || resize.number('antialias', 0)) return false;
  const keepsPlanes = sameChannels(input, output) && input.dims[0] === output.dims?.[0];
  const hasBlockedKernel = isInBlocks(input) && enlargesByWholeFactors(resize);
  // After an integer kernel the map is channels-last already.
  if (dequantizerOf(input)) return false;
  return keepsPlanes && (channelsOf(input) ?? 0) >= LEAST_CHANNELS && !hasBlockedKernel;
}

function turn(graph: Graph, resize: Node): void {
  const turned = graph.op('Transpose', [resize.input], { perm: TO_LAST });
  // The runtime would move that Transpose onto the other, and the two would cancel. It moves none past a Flatten.
  resize.setInput(0, graph.op('Reshape', [graph.op('Flatten', [turned]), graph.op('Shape', [turned])]));
  const at = resize.inputs[3] ? 3 : 2;
  resize.setInput(at, graph.op('Gather', [resize.inputs[at], graph.ints(TO_LAST)]));
  graph.interpose(resize.output, (last) => graph.op('Transpose', [last], { perm: TO_FIRST }), `${resize.id}_last`);
}

/** A linear Resize is about four times as fast channels-last. */
export const resizeChannelsLast: Rewrite = {
  name: 'resize-channels-last',
  suits: lowers,
  apply(graph) {
    for (const resize of floatNodes(graph, 'Resize')) if (gainsByIt(resize)) turn(graph, resize);
  },
};
