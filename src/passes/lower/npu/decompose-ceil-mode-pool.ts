/**
 * Rewrites an AveragePool with `ceil_mode` as a Pad with zeros, a pool over whole windows, and a Mul that corrects the
 * divisor of each window. Qualcomm's NPU divides the windows at the border wrongly in that mode.
 */

import { isNpuTarget } from '../../../backends/targets/settings.js';
import { staticSpatialDims } from '../../../ir/graph/dims.js';
import { Tensor } from '../../../ir/graph/tensor.js';
import { iterateNodes, type Rewrite } from '../../rewrite.js';

/** The geometry of a pool along one spatial axis. */
interface PoolAxis {
  inputSize: number;
  outputSize: number;
  window: number;
  stride: number;
  padBefore: number;
  padAfter: number;
}

/** Returns, for each window along an axis, its full length over the number of positions that the pool divides it by. */
function computeDivisorCorrections(axis: PoolAxis, countsPadding: boolean): number[] {
  const { inputSize, outputSize, window, stride, padBefore, padAfter } = axis;
  const [first, end] = countsPadding ? [-padBefore, inputSize + padAfter] : [0, inputSize];
  return Array.from({ length: outputSize }, (_, index) => {
    const start = index * stride - padBefore;
    return window / Math.max(1, Math.min(end, start + window) - Math.max(first, start));
  });
}

/** Replaces each such pool whose spatial sizes are fixed. */
export const decomposeCeilModePool: Rewrite = {
  name: 'decompose-ceil-mode-pool',
  isEnabled: isNpuTarget,
  apply(graph) {
    for (const pool of iterateNodes(graph, 'AveragePool')) {
      const inputSizes = staticSpatialDims(pool.input);
      const outputSizes = staticSpatialDims(pool.output);
      const windows = pool.ints('kernel_shape');
      const isPlain = pool.text('auto_pad', 'NOTSET') === 'NOTSET' && !pool.ints('dilations')?.some((step) => step > 1);
      if (!pool.number('ceil_mode', 0) || !inputSizes || !outputSizes || !windows || !isPlain) continue;
      const axes = windows.map(
        (window, axis): PoolAxis => ({
          inputSize: inputSizes[axis],
          outputSize: outputSizes[axis],
          window,
          stride: pool.ints('strides')?.[axis] ?? 1,
          padBefore: pool.ints('pads')?.[axis] ?? 0,
          padAfter: pool.ints('pads')?.[windows.length + axis] ?? 0,
        }),
      );

      const padsBefore = axes.map(({ padBefore }) => padBefore);
      const padsAfter = axes.map(({ inputSize, outputSize, window, stride, padBefore }) =>
        Math.max(0, (outputSize - 1) * stride + window - padBefore - inputSize),
      );
      const pads = [0, 0, ...padsBefore, 0, 0, ...padsAfter];
      const padded = pads.some(Boolean) ? graph.op('Pad', [pool.input, graph.ints(pads)]) : pool.input;
      const strides = axes.map(({ stride }) => stride);
      const means = graph.op('AveragePool', [padded], { kernel_shape: windows, strides });

      const corrections = axes
        .map((axis) => computeDivisorCorrections(axis, pool.number('count_include_pad', 0) !== 0))
        .reduce((outer, inner) => outer.flatMap((a) => inner.map((b) => a * b)));
      const corrected = corrections.every((factor) => factor === 1)
        ? means
        : graph.op('Mul', [means, graph.constant(Tensor.from('float32', corrections, outputSizes))]);
      graph.replace(pool.output, corrected);
    }
  },
};
