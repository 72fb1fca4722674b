import type { ConvSizes } from '../../../backends/targets/costs.js';
import { usesLowerings } from '../../../backends/targets/settings.js';
import { required } from '../../../common/errors.js';
import { type Affine, composeAffinesAfter } from '../../../ir/graph/affine.js';
import { sampleElementCount, staticAxisSize } from '../../../ir/graph/dims.js';
import type { Graph } from '../../../ir/graph/graph.js';
import { setWeights } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { product, Tensor } from '../../../ir/graph/tensor.js';
import { SLICE_TO_END } from '../../../ir/shapes/layout.js';
import { inheritNameAndPrecision, liveInt8Nodes, type Rewrite } from '../../rewrite.js';
import { addSlice } from '../builders.js';

/** One spatial axis of a ConvTranspose, as a Conv with a set of outputs for each phase of the stride. */
interface PhaseAxis {
  stride: number;
  /** Of the ConvTranspose, and of the Conv. */
  kernel: number;
  taps: number;
  padBefore: number;
  padAfter: number;
  /** What is then left over at each end of the result. */
  cropBefore: number;
  cropAfter: number;
}

function phaseAxes(node: Node): PhaseAxis[] | undefined {
  const weight = node.op === 'ConvTranspose' ? node.inputs[1]?.constant : undefined;
  const plain = !node.ints('dilations')?.some((step) => step > 1) && !node.text('auto_pad', '').startsWith('SAME');
  if (weight?.type !== 'float32' || !plain || ![3, 4].includes(weight.dims.length)) return undefined;
  if (node.inputs[2] && !node.inputs[2].constant) return undefined;
  const asked = node.ints('output_shape')?.slice(2 - weight.dims.length);
  const pads = asked ? undefined : node.ints('pads');
  const axes = weight.dims.slice(2).map((kernel, axis, { length }): PhaseAxis | undefined => {
    const stride = node.ints('strides')?.[axis] ?? 1;
    const extra = node.ints('output_padding')?.[axis] ?? 0;
    if (asked && asked[axis] !== ((staticAxisSize(node.input, axis + 2) ?? Number.NaN) - 1) * stride + kernel + extra)
      return undefined;
    const taps = Math.ceil(kernel / stride);
    const before = pads?.[axis] ?? 0;
    const after = taps * stride - kernel + (pads?.[axis + length] ?? 0) - extra;
    const [padBefore, padAfter] = [before, after].map((cut) => taps - 1 - Math.floor(cut / stride));
    const crops = { cropBefore: before % stride, cropAfter: (after + stride) % stride };
    // With less padding, the Conv would refuse an input of one pixel.
    return Math.min(padBefore, padAfter) >= 0 &&
      padBefore + padAfter + (staticAxisSize(node.input, axis + 2) ?? 1) >= taps
      ? { stride, kernel, taps, padBefore, padAfter, ...crops }
      : undefined;
  });
  if (!axes.every((axis) => axis !== undefined)) return undefined;
  return node.number('group', 1) === 1 || isSquare(axes) ? axes : undefined;
}

const isSquare = (axes: readonly PhaseAxis[]): boolean => axes.length === 2 && axes[0].stride === axes[1].stride;

/** Of the Conv that a ConvTranspose becomes, if it can. */
export function computeSubpixelConvSizes(node: Node): ConvSizes | undefined {
  const axes = phaseAxes(node);
  const [inputs, groupOutputs] = node.inputs[1]?.constant?.dims ?? [];
  if (!axes) return undefined;
  const groups = node.number('group', 1);
  const outputs = groups * groupOutputs * product(axes.map(({ stride }) => stride));
  const taps = product(axes.map((axis) => axis.taps));
  return { inputs, outputs, groups, taps, pixels: sampleElementCount(node.input) / inputs, planar: axes.length === 2 };
}

/** For each tap of the Conv in one phase, the ConvTranspose's tap that it stands for, or -1. */
function tapsOfPhase(axes: readonly PhaseAxis[], phase: number): number[] {
  let rest = product(axes.map(({ stride }) => stride));
  return axes.reduce(
    (earlier, { stride, kernel, taps }) => {
      rest /= stride;
      const own = Array.from(
        { length: taps },
        (_, tap) => (Math.floor(phase / rest) % stride) + (taps - 1 - tap) * stride,
      );
      return earlier.flatMap((outer) => own.map((tap) => (outer < 0 || tap >= kernel ? -1 : outer * kernel + tap)));
    },
    [0],
  );
}

function phaseConv(graph: Graph, node: Node, axes: readonly PhaseAxis[], affine: Affine): Value {
  const weight = required(node.inputs[1]?.constant, 'weight');
  const source = weight.floats();
  const biases = node.inputs[2]?.constant?.floats();
  const groups = node.number('group', 1);
  const groupInputs = weight.dims[0] / groups;
  const groupOutputs = weight.dims[1];
  const area = product(weight.dims.slice(2));
  const phases = Array.from({ length: product(axes.map(({ stride }) => stride)) }, (_, phase) =>
    tapsOfPhase(axes, phase),
  );
  const shifts = new Float32Array(groups * groupOutputs * phases.length);
  const weights = new Float32Array(shifts.length * groupInputs * phases[0].length);
  for (let row = 0, at = 0; row < shifts.length; row++) {
    // Channels innermost is the order that moves fastest, but a group's rows must stay together.
    const channel = groups > 1 ? Math.floor(row / phases.length) : row % groupOutputs;
    const taps = phases[groups > 1 ? row % phases.length : Math.floor(row / groupOutputs)];
    const first = Math.floor(channel / groupOutputs) * groupInputs;
    shifts[row] = (biases?.[channel] ?? 0) * affine.scale[channel] + affine.shift[channel];
    for (let i = 0; i < groupInputs; i++) {
      const start = ((first + i) * groupOutputs + (channel % groupOutputs)) * area;
      for (const tap of taps) weights[at++] = tap < 0 ? 0 : source[start + tap] * affine.scale[channel];
    }
  }
  const kernel_shape = axes.map(({ taps }) => taps);
  const pads = [...axes.map(({ padBefore }) => padBefore), ...axes.map(({ padAfter }) => padAfter)];
  const conv = graph.add('Conv', [node.input], { group: groups, kernel_shape, pads }, `${node.id}_phases`);
  setWeights(graph, conv, Tensor.from('float32', weights, [shifts.length, groupInputs, ...kernel_shape]), shifts);
  return inheritNameAndPrecision(conv, node);
}

/** A DepthToSpace for any strides. The runtime keeps integer maps channels-last, so the outer Transposes cancel. */
function interleaved(graph: Graph, phases: Value, strides: readonly number[], channels: number): Value {
  const spatial = strides.map((_, axis) => axis + 1);
  const x = graph.op('Transpose', [phases], { perm: [0, ...spatial.map((axis) => axis + 1), 1] });
  const sizes = graph.op('Add', [
    graph.op('Mul', [graph.op('Shape', [x]), graph.ints([1, ...strides, 0])]),
    graph.ints([0, ...spatial.map(() => 0), channels]),
  ]);
  const rows = (): Value => graph.op('Reshape', [x, graph.ints([0, 0, 0, strides[0], strides[1] * channels])]);
  const ordered = strides.length > 1 && strides[0] > 1 ? graph.op('Transpose', [rows()], { perm: [0, 1, 3, 2, 4] }) : x;
  return graph.op('Transpose', [graph.op('Reshape', [ordered, sizes])], {
    perm: [0, strides.length + 1, ...strides.map((_, axis) => axis + 1)],
  });
}

/** A ConvTranspose has no integer kernel. It becomes a Conv for all its phases, which are then interleaved and cropped. */
export const lowerConvTransposes: Rewrite = {
  name: 'lower-conv-transposes',
  isEnabled: usesLowerings,
  apply(graph) {
    for (const node of liveInt8Nodes(graph, 'ConvTranspose')) {
      const axes = phaseAxes(node);
      if (!axes) continue;
      const { affine, end } = composeAffinesAfter(node.output, 1);
      const strides = axes.map(({ stride }) => stride);
      let result = phaseConv(graph, node, axes, affine);
      if (product(strides) > 1) {
        const mode = node.number('group', 1) > 1 ? 'CRD' : 'DCR';
        result = isSquare(axes)
          ? graph.op('DepthToSpace', [result], { blocksize: strides[0], mode })
          : interleaved(graph, result, strides, affine.scale.length);
      }
      if (axes.some(({ cropBefore, cropAfter }) => cropBefore || cropAfter)) {
        const ends = axes.map(({ cropAfter }) => -cropAfter || SLICE_TO_END);
        const [spatial, starts] = [axes.map((_, axis) => axis + 2), axes.map(({ cropBefore }) => cropBefore)];
        result = addSlice(graph, result, spatial, starts, ends);
      }
      graph.replace(end, result);
    }
  },
};
