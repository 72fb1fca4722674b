import { CHANNEL_MULTIPLES } from '../../../backends/targets/channel-multiples.js';
import { usesLoweringsWithUint8 } from '../../../backends/targets/settings.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { type ConvGeometry, setWeights } from '../../../ir/graph/layer.js';
import type { Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import type { Rewrite } from '../../rewrite.js';
import { addSlice, markAsCopy } from '../builders.js';
import { type FirstLayer, findFirstLayers } from './first-layer.js';

/** A row of a window is read as this many pixels. The runtime transposes four bytes at a time with vector code. */
const WORD = CHANNEL_MULTIPLES.input;

/** Of the result. With fewer the extra nodes cost more than they save, and with more the copies outgrow the caches. */
const LEAST_PIXELS = 2 ** 11;
const MOST_PIXELS = 2 ** 18;

/** Every size is spelled out, since -1 has no meaning on an empty batch. */
function reshape(graph: Graph, x: Value, dims: number[]): Value {
  return graph.op('Reshape', [x, graph.ints([0, ...dims])]);
}

/** The runtime would carry the model's own Transpose down through the Slices, and run them on single pixels. */
function planesOf(
  graph: Graph,
  { conv: { node, groupInputs }, fixed: { map }, channelsLast }: Required<FirstLayer>,
): Value {
  if (!channelsLast || !node.input.producer) return node.input;
  const pixels = reshape(graph, node.input.producer.input, [product(map), groupInputs]);
  return reshape(graph, graph.op('Transpose', [pixels], { perm: [0, 2, 1] }), [groupInputs, ...map]);
}

/**
 * Each window as the channels of one pixel, ordered by row, channel and column. Neighbouring windows overlap, but
 * those a word apart do not. So a few shifted copies of the image, cut into words and interleaved, hold them all.
 */
function windowsOf(graph: Graph, layer: Required<FirstLayer>): Value {
  const channels = layer.conv.groupInputs;
  const width = layer.fixed.map[1];
  const { kernel, strides, padsBefore, padsAfter, output } = layer.fixed.window;
  const phases = WORD / strides[1];
  const words = Math.ceil(output[1] / phases);
  const right = Math.max(0, (phases - 1) * strides[1] + words * WORD - padsBefore[1] - width);
  const pads = [0, 0, ...padsBefore, 0, 0, padsAfter[0], right];
  const padded = graph.op('Pad', [planesOf(graph, layer), graph.ints(pads)]);
  const copies = Array.from({ length: phases * kernel[0] }, (_, index) => {
    const top = index % kernel[0];
    const left = Math.floor(index / kernel[0]) * strides[1];
    const ends = [top + (output[0] - 1) * strides[0] + 1, left + words * WORD];
    return addSlice(graph, padded, [2, 3], [top, left], ends, [strides[0], 1]);
  });
  // [copy and channel][place][word], then [place][copy and channel][word]. A place holds one window of each phase.
  const joined = markAsCopy(graph.op('Concat', copies, { axis: 1 }));
  const stacked = reshape(graph, joined, [copies.length * channels, output[0] * words, WORD]);
  const depth = kernel[0] * channels * WORD;
  const byWord = graph.op('Transpose', [stacked], { perm: [0, 2, 1, 3] });
  let pixels = reshape(graph, byWord, [output[0], words * phases, depth]);
  if (words * phases > output[1]) pixels = addSlice(graph, pixels, [2], [0], [output[1]]);
  // The runtime keeps integer maps channels-last, so this Transpose cancels against its own.
  return graph.op('Transpose', [pixels], { perm: [0, 3, 1, 2] });
}

function pays({ kernel, strides, dilations, output }: ConvGeometry): boolean {
  const fillsWords = kernel.length === 2 && kernel[0] <= WORD && [WORD - 1, WORD].includes(kernel[1]);
  const regular = WORD % strides[1] === 0 && dilations.every((step) => step === 1);
  return fillsWords && regular && product(output) >= LEAST_PIXELS && product(output) <= MOST_PIXELS;
}

/**
 * A first layer with a small kernel becomes a 1×1 Conv on its windows. The fast kernel looks up a pointer for each tap
 * of each pixel, and on three channels that costs as much as the arithmetic.
 */
export const unrollFirstLayer: Rewrite = {
  name: 'unroll-first-layer',
  isEnabled: usesLoweringsWithUint8,
  apply(graph) {
    for (const layer of findFirstLayers(graph)) {
      const { fixed } = layer;
      if (!fixed || !pays(fixed.window)) continue;
      const { node, weight, outputs, groupInputs: channels, taps } = layer.conv;
      const [rows, columns] = fixed.window.kernel;
      const unrolled = new Float32Array(outputs * rows * channels * WORD);
      weight.floats().forEach((value, at) => {
        const o = Math.floor(at / taps / channels);
        const c = Math.floor(at / taps) % channels;
        const y = Math.floor(at / columns) % rows;
        const x = at % columns;
        unrolled[((o * rows + y) * channels + c) * WORD + x] = value;
      });
      node.setInput(0, windowsOf(graph, { ...layer, fixed }));
      node.unsetAll();
      node.set({ kernel_shape: [1, 1] });
      setWeights(graph, node, Tensor.from('float32', unrolled, [outputs, rows * channels * WORD, 1, 1]));
    }
  },
};
