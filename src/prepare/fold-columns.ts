import type { Graph } from '../graph/graph.js';
import { biasOf, setWeights } from '../graph/layer.js';
import type { Value } from '../graph/node.js';
import { Tensor } from '../graph/tensor.js';
import { CHANNEL_MULTIPLES } from '../targets/targets.js';
import { blockAxis, firstLayers } from './first-layer.js';
import { hasFixedSizes, inherit } from './rewrite.js';

const BLOCK = CHANNEL_MULTIPLES.input;
/** A wider kernel would multiply too many zeros. */
const MAX_WIDTH = 3;

/** The runtime keeps integer maps channels-last, so these Transposes cancel against its own. */
const [TO_LAST, TO_FIRST] = [{ perm: [0, 2, 3, 1] }, { perm: [0, 3, 1, 2] }];

function asMap(graph: Graph, pixels: Value, [batch, channels, height, width]: readonly number[]): Value {
  const reshaped = graph.op('Reshape', [pixels, graph.ints([0, height, width, channels])]);
  return Object.assign(graph.op('Transpose', [reshaped], TO_FIRST), { shape: [batch, channels, height, width] });
}

/** Planes are interleaved a block at a time, which is several times faster than a pixel at a time. */
function interleaved(graph: Graph, x: Value, channels: number): Value {
  return graph.op('Transpose', [graph.op('Reshape', [x, graph.ints([0, channels, -1, BLOCK])])], {
    perm: [0, 2, 1, 3],
  });
}

/**
 * A first layer reads four neighbouring pixels as the channels of one, and writes the results for all of them at
 * once. That reaches the fast kernel with no Pad, for twice the arithmetic. It pays where a Pad is slow, on a
 * channels-last image, and where the layer is so narrow that arithmetic is the smaller cost.
 */
export function foldColumns(graph: Graph): void {
  if (!hasFixedSizes(graph)) return;
  for (const { conv, shape, window, channelsLast } of firstLayers(graph)) {
    const { kernel, strides, dilations, padsBefore, padsAfter, output } = window;
    const [{ node, outputs, groupInputs: channels, taps }, perBlock] = [conv, BLOCK / strides[1]];
    const pays = channelsLast || outputs <= CHANNEL_MULTIPLES.leastOutput;
    const fits =
      pays && kernel.length === 2 && strides[1] === 2 && shape[3] % BLOCK === 0 && output[1] % perBlock === 0;
    if (!fits || kernel[1] > MAX_WIDTH || dilations.some((step) => step > 1)) continue;
    const columns = blockAxis(
      shape[3],
      BLOCK,
      padsBefore[1],
      (perBlock - 1) * strides[1] + kernel[1],
      output[1] / perBlock,
    );
    if (columns.padsAfter < 0) continue;

    const dims = [perBlock * outputs, BLOCK * channels, kernel[0], columns.taps];
    const weights = new Float32Array(dims[0] * dims[1] * dims[2] * dims[3]);
    conv.weight.floats().forEach((weight, at) => {
      const [o, c, y] = [
        Math.floor(at / taps / channels),
        Math.floor(at / taps) % channels,
        Math.floor(at / kernel[1]) % kernel[0],
      ];
      for (let pixel = 0; pixel < perBlock; pixel++) {
        const [x, phase] = columns.locate(pixel * strides[1] + (at % kernel[1]));
        const channel = channelsLast ? phase * channels + c : c * BLOCK + phase;
        weights[(((pixel * outputs + o) * dims[1] + channel) * kernel[0] + y) * columns.taps + x] = weight;
      }
    });
    const pads = [padsBefore[0], columns.padsBefore, padsAfter[0], columns.padsAfter];
    const pixels = (channelsLast && node.input.producer?.input) || interleaved(graph, node.input, channels);
    const blocked = asMap(graph, pixels, [shape[0], dims[1], shape[2], shape[3] / BLOCK]);
    const folded = graph.add(
      'Conv',
      [blocked],
      { kernel_shape: dims.slice(2), strides: [strides[0], 1], pads },
      `${node.id}_folded`,
    );
    const bias = biasOf(conv);
    setWeights(
      graph,
      folded,
      Tensor.from('float32', weights, dims),
      Array.from({ length: dims[0] }, (_, o) => bias[o % outputs]),
    );
    const results = graph.op('Transpose', [inherit(folded, node)], TO_LAST);
    graph.replace(node.output, asMap(graph, results, [shape[0], outputs, ...output]));
  }
}
