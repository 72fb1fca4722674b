import onnxProto, { type onnx } from 'onnx-proto';
import { Tensor } from '../graph/tensor.js';
import { writeAttribute } from './attributes.js';
import { DATA_TYPES } from './tensors.js';

/** One node on its way to a later opset, with the nodes that it needs around it. */
export class NodeEditor {
  readonly inputs: string[];
  readonly #before: onnx.INodeProto[] = [];
  readonly #after: onnx.INodeProto[] = [];

  constructor(
    readonly node: onnx.INodeProto,
    private readonly freshName: () => string,
  ) {
    this.inputs = [...(node.input ?? [])];
    node.input = this.inputs;
  }

  nodes(): onnx.INodeProto[] {
    return [...this.#before, this.node, ...this.#after];
  }

  take(name: string): onnx.IAttributeProto | undefined {
    const found = this.node.attribute?.find((attribute) => attribute.name === name);
    this.node.attribute = this.node.attribute?.filter((attribute) => attribute !== found);
    return found;
  }

  text(name: string, fallback: string): string {
    const found = this.node.attribute?.find((attribute) => attribute.name === name);
    return found ? Buffer.from(found.s ?? []).toString() : fallback;
  }

  put(...attributes: onnx.IAttributeProto[]): void {
    this.node.attribute = [...(this.node.attribute ?? []), ...attributes];
  }

  before(opType: string, input: string[], ...attribute: onnx.IAttributeProto[]): string {
    const output = this.freshName();
    this.#before.push({ opType, input, output: [output], attribute });
    return output;
  }

  /** Appends a step, which reads the node's result and takes over its name. */
  after(opType: string, more: string[]): void {
    const result = this.freshName();
    this.#after.push({ opType, input: [result, ...more], output: this.node.output });
    this.node.output = [result];
  }

  floats(values: number[], dims = [values.length]): string {
    return this.before('Constant', [], writeAttribute('value', { tensor: Tensor.from('float32', values, dims) }));
  }

  /** No name where the attribute is absent or empty. The values stay 64-bit: Slice's ends are often the largest. */
  takeInts(name: string): string {
    const attribute = this.take(name);
    const { INT, TENSOR } = onnxProto.onnx.AttributeProto.AttributeType;
    const int64Data = attribute?.type === INT ? [attribute.i ?? 0] : (attribute?.ints ?? []);
    if (!int64Data.length) return '';
    const t = { dataType: DATA_TYPES.int64, dims: [int64Data.length], int64Data };
    return this.before('Constant', [], { name: 'value', type: TENSOR, t });
  }

  takeFloat(name: string): string {
    const attribute = this.take(name);
    return attribute ? this.floats([attribute.f ?? 0], []) : '';
  }

  append(...names: string[]): void {
    this.inputs.push(...names);
    while (this.inputs.at(-1) === '') this.inputs.pop();
  }
}

const text = (name: string, value: string): onnx.IAttributeProto => writeAttribute(name, { text: value });
const axis = (value: number): onnx.IAttributeProto => writeAttribute('axis', { int: value });

/** Before opset 13 these work on all the axes from `axis` on, as one. */
function softmax(edit: NodeEditor): void {
  const first = Number(edit.take('axis')?.i ?? 1);
  edit.put(axis(-1));
  if (first === -1) return;
  edit.after('Reshape', [edit.before('Shape', [edit.inputs[0]])]);
  edit.inputs[0] = edit.before('Flatten', [edit.inputs[0]], axis(first));
}

/** `tf_half_pixel_for_nn` is `half_pixel` plus a half, so each of these roundings of it is another of `half_pixel`. */
const HALF_PIXEL_ROUNDINGS = new Map([
  ['floor', 'round_prefer_ceil'],
  ['round_prefer_floor', 'ceil'],
]);

/** Opset 13 dropped the mode. ONNX Runtime still takes it, so a form with no standard twin stays as it is. */
function replaceTfHalfPixel(edit: NodeEditor): void {
  const rounding = HALF_PIXEL_ROUNDINGS.get(edit.text('nearest_mode', 'round_prefer_floor'));
  if (!rounding || edit.text('mode', 'nearest') !== 'nearest') return;
  edit.take('coordinate_transformation_mode');
  edit.take('nearest_mode');
  edit.put(text('coordinate_transformation_mode', 'half_pixel'), text('nearest_mode', rounding));
}

function resize(edit: NodeEditor, opset: number): void {
  if (opset >= 11) {
    // Opset 11 wants an empty `scales` beside `sizes`, and 13 wants none.
    if (edit.inputs[3]) edit.inputs[2] = '';
    if (edit.text('coordinate_transformation_mode', '') === 'tf_half_pixel_for_nn') replaceTfHalfPixel(edit);
    return;
  }
  const mode = Buffer.from(edit.take('mode')?.s ?? 'nearest')
    .toString()
    .replace('bilinear', 'linear');
  const common = [text('mode', mode), text('coordinate_transformation_mode', 'asymmetric')];
  let [x, scales = edit.floats(edit.take('scales')?.floats ?? [])] = edit.inputs;
  if (edit.node.opType === 'Resize' && mode === 'nearest') {
    // Opset 10 rounds up along the axes that shrink and down along those that grow.
    const one = edit.floats([1]);
    x = edit.before('Resize', [x, '', edit.before('Min', [scales, one])], ...common, text('nearest_mode', 'ceil'));
    scales = edit.before('Max', [scales, one]);
  }
  edit.node.opType = 'Resize';
  edit.inputs.splice(0, 2, x, '', scales);
  edit.put(...common, text('nearest_mode', 'floor'));
}

function imageScaler(edit: NodeEditor): void {
  const bias = edit.take('bias')?.floats ?? [0];
  edit.node.opType = 'Mul';
  edit.append(edit.takeFloat('scale') || edit.floats([1]));
  edit.after('Add', [edit.floats(bias, [bias.length, 1, 1])]);
}

export interface OperatorUpgrade {
  changedAt: number;
  /** Absent where there is no faithful translation. */
  apply?: (edit: NodeEditor, opset: number) => void;
}

const intsToInputs = (changedAt: number, ...names: string[]): OperatorUpgrade => ({
  changedAt,
  apply: (edit) => edit.append(...names.map((name) => edit.takeInts(name))),
});

const REDUCTIONS = ['L1', 'L2', 'LogSum', 'LogSumExp', 'Max', 'Mean', 'Min', 'Prod', 'SumSquare'];

function countSplitOutputs(edit: NodeEditor): void {
  if (!edit.inputs[1]) edit.put(writeAttribute('num_outputs', { int: edit.node.output?.length ?? 1 }));
}

/** The operators whose form or meaning changed between opsets 13 and 21. */
export const UPGRADES_TO_OPSET_21 = new Map<string, OperatorUpgrade>([
  ...REDUCTIONS.map((kind): [string, OperatorUpgrade] => [`Reduce${kind}`, intsToInputs(18, 'axes')]),
  ['DFT', { changedAt: 20 }],
  ['GridSample', { changedAt: 20 }],
  ['GroupNormalization', { changedAt: 21 }],
  ['RoiAlign', { changedAt: 16 }],
  ['Split', { changedAt: 18, apply: countSplitOutputs }],
]);

/** The operators whose form or meaning changed between opsets 7 and 13. */
export const UPGRADES_TO_OPSET_13 = new Map<string, OperatorUpgrade>([
  ['BatchNormalization', { changedAt: 9, apply: (edit) => edit.take('spatial') }],
  ['Clip', { changedAt: 11, apply: (edit) => edit.append(edit.takeFloat('min'), edit.takeFloat('max')) }],
  ['Dropout', { changedAt: 12, apply: (edit) => edit.take('ratio') }],
  ['Hardmax', { changedAt: 13, apply: softmax }],
  ['ImageScaler', { changedAt: 10, apply: imageScaler }],
  ['LogSoftmax', { changedAt: 13, apply: softmax }],
  ['Pad', { changedAt: 11, apply: (edit) => edit.append(edit.takeInts('pads'), edit.takeFloat('value')) }],
  ['ReduceSum', intsToInputs(13, 'axes')],
  ['Resize', { changedAt: 13, apply: resize }],
  ['Scan', { changedAt: 9 }],
  ['Scatter', { changedAt: 11, apply: (edit) => Object.assign(edit.node, { opType: 'ScatterElements' }) }],
  ['Slice', intsToInputs(10, 'starts', 'ends', 'axes')],
  ['Softmax', { changedAt: 13, apply: softmax }],
  ['Split', intsToInputs(13, 'split')],
  ['Squeeze', intsToInputs(13, 'axes')],
  ['TopK', intsToInputs(10, 'k')],
  ['Unsqueeze', intsToInputs(13, 'axes')],
  ['Upsample', { changedAt: 10, apply: resize }],
]);
