import type { Affine } from './affine.js';
import type { Graph } from './graph.js';
import type { Node } from './node.js';
import { bytesOf, product, Tensor } from './tensor.js';

/** A Conv, or a Gemm in normal form. Either way its weight is [outputs][inputs of one group][taps]. */
export interface Layer {
  node: Node;
  weight: Tensor;
  bias?: Tensor;
  outputs: number;
  groups: number;
  groupInputs: number;
  taps: number;
}

function isNormalGemm(node: Node): boolean {
  const plain = node.number('alpha', 1) === 1 && node.number('beta', 1) === 1;
  return node.op === 'Gemm' && plain && node.number('transB', 0) === 1 && node.number('transA', 0) === 0;
}

export function asLayer(node: Node | undefined): Layer | undefined {
  if (!node || (node.op !== 'Conv' && !isNormalGemm(node))) return undefined;
  const input = node.inputs[0];
  const weight = node.inputs[1]?.constant;
  const bias = node.inputs[2]?.constant;
  if (!input || input.constant || weight?.type !== 'float32' || weight.dims.length < 2 || !weight.size)
    return undefined;
  const [outputs, groupInputs, ...kernel] = weight.dims;
  if (node.inputs[2] && (bias?.dims.length !== 1 || bias.size !== outputs)) return undefined;
  return { node, weight, bias, outputs, groupInputs, groups: node.number('group', 1), taps: product(kernel) };
}

export function asConv(node: Node | undefined): Layer | undefined {
  return node?.op === 'Conv' ? asLayer(node) : undefined;
}

export function isDepthwise({ groups, groupInputs, outputs }: Layer): boolean {
  return groups > 1 && groupInputs === 1 && outputs === groups;
}

/** The first input channel that an output channel reads. */
export function firstInputChannel({ outputs, groups, groupInputs }: Layer, output: number): number {
  return Math.floor(output / (outputs / groups)) * groupInputs;
}

export function biasOrZeros(layer: Layer): Float32Array {
  return layer.bias?.floats() ?? new Float32Array(layer.outputs);
}

/** Whether the layer reads zeros from outside its input, which a shift of that input would not reach. */
export function isPadded({ node, taps }: Layer): boolean {
  if (node.text('auto_pad', '').startsWith('SAME')) return taps > 1;
  return node.ints('pads')?.some((pad) => pad !== 0) ?? false;
}

export interface ConvGeometry {
  kernel: number[];
  strides: number[];
  dilations: number[];
  padsBefore: number[];
  padsAfter: number[];
  output: number[];
}

/** How a layer slides over an input of these spatial sizes. */
export function computeConvGeometry({ node, weight }: Layer, input: readonly number[]): ConvGeometry {
  const kernel = weight.dims.slice(2);
  const [strides, dilations] = ['strides', 'dilations'].map((name) => node.ints(name) ?? kernel.map(() => 1));
  const mode = node.text('auto_pad', 'NOTSET');
  const pads = node.ints('pads');
  const window: ConvGeometry = { kernel, strides, dilations, padsBefore: [], padsAfter: [], output: [] };
  kernel.forEach((size, axis) => {
    const reach = (size - 1) * dilations[axis] + 1;
    let before = pads?.[axis] ?? 0;
    let after = pads?.[axis + kernel.length] ?? 0;
    if (mode.startsWith('SAME')) {
      const total = Math.max(0, (Math.ceil(input[axis] / strides[axis]) - 1) * strides[axis] + reach - input[axis]);
      before = mode === 'SAME_UPPER' ? Math.floor(total / 2) : Math.ceil(total / 2);
      after = total - before;
    }
    window.padsBefore.push(before);
    window.padsAfter.push(after);
    window.output.push(Math.floor((input[axis] + before + after - reach) / strides[axis]) + 1);
  });
  return window;
}

/** A dense Conv that mixes the channels of each pixel, and does no more. */
export function isPointwise(layer: Layer): boolean {
  const unstrided = (layer.node.ints('strides') ?? []).every((stride) => stride === 1);
  return layer.taps === 1 && layer.groups === 1 && unstrided && !isPadded(layer);
}

/** A dense 3×3 Conv whose result has the size of its input. */
export function isPlain3x3({ node, weight, groups }: Layer): boolean {
  const pads = node.text('auto_pad', '').startsWith('SAME') ? [1] : (node.ints('pads') ?? [0]);
  const steps = [...(node.ints('strides') ?? []), ...(node.ints('dilations') ?? [])];
  return String(weight.dims.slice(2)) === '3,3' && [groups, ...steps, ...pads].every((n) => n === 1);
}

export function createLazyTensor(dims: readonly number[], compute: () => Float32Array): Tensor {
  return Object.assign(new Tensor('float32', dims, () => bytesOf(compute())), { computed: true });
}

/** A weight with only these outputs, or only these inputs. */
export function selectWeightChannels(weight: Tensor, axis: 0 | 1, kept: readonly number[]): Tensor {
  const count = weight.dims[axis];
  const inner = product(weight.dims.slice(axis + 1));
  return createLazyTensor(weight.dims.with(axis, kept.length), () => {
    const source = weight.floats();
    const result = new Float32Array((weight.size / count) * kept.length);
    for (let to = 0; to < result.length / inner; to++) {
      const from = Math.floor(to / kept.length) * count + kept[to % kept.length];
      result.set(source.subarray(from * inner, (from + 1) * inner), to * inner);
    }
    return result;
  });
}

/** Always as new constants: the old ones may be shared. */
export function setWeights(graph: Graph, node: Node, weight: Tensor, bias?: ArrayLike<number>): void {
  node.setInput(1, graph.constant(weight, `${node.id}_weight`));
  if (bias) node.setInput(2, graph.constant(Tensor.from('float32', bias), `${node.id}_bias`));
}

/** Makes the layer compute after(layer(before(x))). A shift before it is exact only if it is not padded. */
export function absorbAffines(
  graph: Graph,
  layer: Layer,
  { before, after }: { before?: Affine; after?: Affine },
): void {
  const { weight, outputs, groupInputs, taps } = layer;
  const bias = Float64Array.from(biasOrZeros(layer));
  if (before?.shift.some((shift) => shift !== 0)) {
    const weights = weight.floats();
    for (let o = 0, at = 0; o < outputs; o++) {
      for (let c = firstInputChannel(layer, o), end = c + groupInputs; c < end; c++) {
        for (let t = 0; t < taps; t++) bias[o] += weights[at++] * before.shift[c];
      }
    }
  }
  const row = groupInputs * taps;
  const factors = new Float64Array(layer.groups * row).map((_, i) => before?.scale[Math.floor(i / taps)] ?? 1);
  const scaled = createLazyTensor(weight.dims, () => {
    const weights = weight.floats();
    const result = new Float32Array(weight.size);
    for (let o = 0, at = 0; o < outputs; o++) {
      const gain = after ? after.scale[o] : 1;
      const first = firstInputChannel(layer, o) * taps;
      for (let i = 0; i < row; i++, at++) result[at] = weights[at] * (gain * factors[first + i]);
    }
    return result;
  });
  setWeights(graph, layer.node, scaled, after ? bias.map((b, o) => b * after.scale[o] + after.shift[o]) : bias);
}
