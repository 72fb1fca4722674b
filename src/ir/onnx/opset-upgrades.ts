/** The rules that translate a node to a later opset, for each operator whose attributes, inputs or meaning changed. */

import onnxProto, { type onnx } from 'onnx-proto';
import { Tensor } from '../graph/tensor.js';
import { writeAttribute } from './attributes.js';
import { DATA_TYPES } from './tensors.js';

/** Edits one node message in place, and collects the new nodes that must go before and after it. */
export class NodeEditor {
  /** The node's input names. Changing this array changes the node. */
  readonly inputs: string[];
  readonly #before: onnx.INodeProto[] = [];
  readonly #after: onnx.INodeProto[] = [];

  constructor(
    readonly node: onnx.INodeProto,
    private readonly createName: () => string,
  ) {
    this.inputs = [...(node.input ?? [])];
    node.input = this.inputs;
  }

  /** Returns the edited node and the new ones, in execution order. */
  nodes(): onnx.INodeProto[] {
    return [...this.#before, this.node, ...this.#after];
  }

  /** Removes an attribute and returns it. */
  takeAttribute(name: string): onnx.IAttributeProto | undefined {
    const match = this.node.attribute?.find((attribute) => attribute.name === name);
    this.node.attribute = this.node.attribute?.filter((attribute) => attribute !== match);
    return match;
  }

  /** Returns a string attribute without removing it. */
  readString(name: string, fallback: string): string {
    const match = this.node.attribute?.find((attribute) => attribute.name === name);
    return match ? Buffer.from(match.s ?? []).toString() : fallback;
  }

  addAttributes(...attributes: onnx.IAttributeProto[]): void {
    this.node.attribute = [...(this.node.attribute ?? []), ...attributes];
  }

  /** Adds a node before this one, and returns the name of its output. */
  insertBefore(opType: string, input: string[], ...attribute: onnx.IAttributeProto[]): string {
    const output = this.createName();
    this.#before.push({ opType, input, output: [output], attribute });
    return output;
  }

  /** Adds a node after this one. It reads this node's result and `otherInputs`, and takes over the result's name. */
  insertAfter(opType: string, otherInputs: string[]): void {
    const result = this.createName();
    this.#after.push({ opType, input: [result, ...otherInputs], output: this.node.output });
    this.node.output = [result];
  }

  /** Adds a float32 Constant node, and returns the name of its output. */
  addFloatConstant(values: number[], dims = [values.length]): string {
    return this.insertBefore('Constant', [], writeAttribute('value', { tensor: Tensor.from('float32', values, dims) }));
  }

  /**
   * Moves an int or ints attribute into a Constant node. Returns its output's name, or '' if the attribute is absent or
   * empty. The values are never converted to JavaScript numbers, since a Slice's `ends` is often the largest int64.
   */
  takeIntsAsConstant(name: string): string {
    const attribute = this.takeAttribute(name);
    const { INT, TENSOR } = onnxProto.onnx.AttributeProto.AttributeType;
    const int64Data = attribute?.type === INT ? [attribute.i ?? 0] : (attribute?.ints ?? []);
    if (!int64Data.length) return '';
    const tensor = { dataType: DATA_TYPES.int64, dims: [int64Data.length], int64Data };
    return this.insertBefore('Constant', [], { name: 'value', type: TENSOR, t: tensor });
  }

  /**
   * Moves a float attribute into a scalar Constant node. Returns its output's name, or '' if the attribute is absent.
   */
  takeFloatAsConstant(name: string): string {
    const attribute = this.takeAttribute(name);
    return attribute ? this.addFloatConstant([attribute.f ?? 0], []) : '';
  }

  /** Appends inputs. An empty name is an omitted optional input, and is dropped at the end of the list. */
  appendInputs(...names: string[]): void {
    this.inputs.push(...names);
    while (this.inputs.at(-1) === '') this.inputs.pop();
  }
}

const stringAttribute = (name: string, value: string): onnx.IAttributeProto => writeAttribute(name, { text: value });
const axisAttribute = (value: number): onnx.IAttributeProto => writeAttribute('axis', { int: value });

/**
 * Before opset 13, Softmax, LogSoftmax and Hardmax treat all axes from `axis` on as one. A Flatten and a Reshape
 * reproduce that.
 */
function upgradeSoftmax(editor: NodeEditor): void {
  const firstAxis = Number(editor.takeAttribute('axis')?.i ?? 1);
  editor.addAttributes(axisAttribute(-1));
  if (firstAxis === -1) return;
  editor.insertAfter('Reshape', [editor.insertBefore('Shape', [editor.inputs[0]])]);
  editor.inputs[0] = editor.insertBefore('Flatten', [editor.inputs[0]], axisAttribute(firstAxis));
}

/**
 * A map from the `nearest_mode` under `tf_half_pixel_for_nn` to the equivalent one under `half_pixel`. The coordinates
 * of the two differ by exactly 0.5.
 */
const HALF_PIXEL_ROUNDINGS = new Map([
  ['floor', 'round_prefer_ceil'],
  ['round_prefer_floor', 'ceil'],
]);

/**
 * Replaces the `tf_half_pixel_for_nn` mode, which opset 13 removed. A Resize that has no `half_pixel` equivalent keeps
 * the removed mode, which ONNX Runtime still accepts.
 */
function replaceTfHalfPixel(editor: NodeEditor): void {
  const rounding = HALF_PIXEL_ROUNDINGS.get(editor.readString('nearest_mode', 'round_prefer_floor'));
  if (!rounding || editor.readString('mode', 'nearest') !== 'nearest') return;
  editor.takeAttribute('coordinate_transformation_mode');
  editor.takeAttribute('nearest_mode');
  editor.addAttributes(
    stringAttribute('coordinate_transformation_mode', 'half_pixel'),
    stringAttribute('nearest_mode', rounding),
  );
}

/** Upgrades a Resize or an Upsample from `opset` to the Resize of opset 13. */
function upgradeResize(editor: NodeEditor, opset: number): void {
  if (opset >= 11) {
    // If `sizes` is given, opset 11 requires an empty `scales` tensor, and opset 13 requires that input to be omitted.
    if (editor.inputs[3]) editor.inputs[2] = '';
    if (editor.readString('coordinate_transformation_mode', '') === 'tf_half_pixel_for_nn') replaceTfHalfPixel(editor);
    return;
  }
  const mode = Buffer.from(editor.takeAttribute('mode')?.s ?? 'nearest')
    .toString()
    .replace('bilinear', 'linear');
  const modeAttributes = [
    stringAttribute('mode', mode),
    stringAttribute('coordinate_transformation_mode', 'asymmetric'),
  ];
  let input = editor.inputs[0];
  // The Upsample of opset 7 has its scales in an attribute.
  let scales = editor.inputs[1] ?? editor.addFloatConstant(editor.takeAttribute('scales')?.floats ?? []);
  if (editor.node.opType === 'Resize' && mode === 'nearest') {
    // Opset 10 rounds up along the axes that shrink and down along those that grow, so it becomes two Resizes.
    const one = editor.addFloatConstant([1]);
    const shrinkingScales = editor.insertBefore('Min', [scales, one]);
    input = editor.insertBefore(
      'Resize',
      [input, '', shrinkingScales],
      ...modeAttributes,
      stringAttribute('nearest_mode', 'ceil'),
    );
    scales = editor.insertBefore('Max', [scales, one]);
  }
  editor.node.opType = 'Resize';
  // The empty name omits the `roi` input.
  editor.inputs.splice(0, 2, input, '', scales);
  editor.addAttributes(...modeAttributes, stringAttribute('nearest_mode', 'floor'));
}

/** Replaces ImageScaler, an experimental operator that was removed, with a Mul and a per-channel Add. */
function upgradeImageScaler(editor: NodeEditor): void {
  const bias = editor.takeAttribute('bias')?.floats ?? [0];
  editor.node.opType = 'Mul';
  editor.appendInputs(editor.takeFloatAsConstant('scale') || editor.addFloatConstant([1]));
  editor.insertAfter('Add', [editor.addFloatConstant(bias, [bias.length, 1, 1])]);
}

/** The rule for upgrading one operator. */
export interface OperatorUpgrade {
  /** The opset in which the operator changed. Only a node from an earlier opset is upgraded. */
  changedInOpset: number;
  /**
   * Translates a node from the model's `opset`. Absent if there is no equivalent translation, in which case the model
   * is rejected.
   */
  apply?: (editor: NodeEditor, opset: number) => void;
}

/** Creates the rule for an operator whose integer attributes became inputs, in this order. */
const moveIntsToInputs = (changedInOpset: number, ...names: string[]): OperatorUpgrade => ({
  changedInOpset,
  apply: (editor) => editor.appendInputs(...names.map((name) => editor.takeIntsAsConstant(name))),
});

/**
 * The suffixes of the Reduce operators whose `axes` became an input in opset 18. For ReduceSum, that happened in 13.
 */
const REDUCTIONS = ['L1', 'L2', 'LogSum', 'LogSumExp', 'Max', 'Mean', 'Min', 'Prod', 'SumSquare'];

/** From opset 18 on, a Split with no `split` input must state `num_outputs`. */
function upgradeSplit(editor: NodeEditor): void {
  if (!editor.inputs[1]) editor.addAttributes(writeAttribute('num_outputs', { int: editor.node.output?.length ?? 1 }));
}

/** The operators whose signature or meaning changed between opsets 13 and 21. */
export const UPGRADES_TO_OPSET_21 = new Map<string, OperatorUpgrade>([
  ...REDUCTIONS.map((kind): [string, OperatorUpgrade] => [`Reduce${kind}`, moveIntsToInputs(18, 'axes')]),
  ['DFT', { changedInOpset: 20 }],
  ['GridSample', { changedInOpset: 20 }],
  ['GroupNormalization', { changedInOpset: 21 }],
  ['RoiAlign', { changedInOpset: 16 }],
  ['Split', { changedInOpset: 18, apply: upgradeSplit }],
]);

/** The operators whose signature or meaning changed between opsets 7 and 13. */
export const UPGRADES_TO_OPSET_13 = new Map<string, OperatorUpgrade>([
  ['BatchNormalization', { changedInOpset: 9, apply: (editor) => editor.takeAttribute('spatial') }],
  [
    'Clip',
    {
      changedInOpset: 11,
      apply: (editor) => editor.appendInputs(editor.takeFloatAsConstant('min'), editor.takeFloatAsConstant('max')),
    },
  ],
  ['Dropout', { changedInOpset: 12, apply: (editor) => editor.takeAttribute('ratio') }],
  ['Hardmax', { changedInOpset: 13, apply: upgradeSoftmax }],
  ['ImageScaler', { changedInOpset: 10, apply: upgradeImageScaler }],
  ['LogSoftmax', { changedInOpset: 13, apply: upgradeSoftmax }],
  [
    'Pad',
    {
      changedInOpset: 11,
      apply: (editor) => editor.appendInputs(editor.takeIntsAsConstant('pads'), editor.takeFloatAsConstant('value')),
    },
  ],
  ['ReduceSum', moveIntsToInputs(13, 'axes')],
  ['Resize', { changedInOpset: 13, apply: upgradeResize }],
  ['Scan', { changedInOpset: 9 }],
  ['Scatter', { changedInOpset: 11, apply: (editor) => Object.assign(editor.node, { opType: 'ScatterElements' }) }],
  ['Slice', moveIntsToInputs(10, 'starts', 'ends', 'axes')],
  ['Softmax', { changedInOpset: 13, apply: upgradeSoftmax }],
  ['Split', moveIntsToInputs(13, 'split')],
  ['Squeeze', moveIntsToInputs(13, 'axes')],
  ['TopK', moveIntsToInputs(10, 'k')],
  ['Unsqueeze', moveIntsToInputs(13, 'axes')],
  ['Upsample', { changedInOpset: 10, apply: upgradeResize }],
]);
