/**
 * The mutable in-memory form of an ONNX graph, on which every pass works.
 *
 * A graph holds nodes and the named values (tensors) that connect them. A value is "visible outside the graph" if it is
 * a graph input, a graph output, or read by a subgraph, so it must keep its name. Methods that create values take a
 * name hint, which gets a numeric suffix if it is taken.
 *
 * A node's `operands` are its inputs that are present, plus its `captures`: the values that its subgraphs read. Its `results`
 * are its outputs that are present. A value's `observedDims` are its shape on one sample, its `defaultTensor` is the initializer
 * of an optional input, and its `scaling` says whether it gets a scale per channel or per token before it is quantized.
 */

import { required } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import { type Attributes, type Declaration, type EditCounter, Node, Value } from './node.js';
import { copyScaling } from './precision.js';
import { sortNodes } from './sort.js';
import { type ElementType, Tensor } from './tensor.js';

/**
 * The maximum number of outputs of a Split node that `split` adds. WebGPU binds a buffer for each output and one for
 * the input, and many GPUs allow only ten buffers per shader.
 */
export const MAX_SPLIT_OUTPUTS = 9;

/** The opset in which ReduceMean, ReduceMin and ReduceMax began to take their axes as an input. */
const REDUCE_AXES_INPUT_OPSET = 18;

/** The fields of a value that a copy of its graph keeps. Its edges are rebuilt instead. */
const COPIED_VALUE_FIELDS = [
  'constant',
  'declared',
  'dims',
  'observedDims',
  'scaling',
  'defaultTensor',
  'type',
  'isVisibleOutsideGraph',
] as const;

/** The fields of a node that a copy of its graph keeps: its identity, and what rewrites and the quantizer noted on it. */
const COPIED_NODE_FIELDS = [
  'name',
  'domain',
  'excluded',
  'precision',
  'isElementwiseOpAsConv',
  'isLayoutCopy',
  'trainedQuantizer',
  'modulePath',
  'layer',
  'idInSourceFile',
  'origin',
] as const;

function copyFields<T>(source: T, target: T, fields: readonly (keyof T)[]): void {
  for (const field of fields) target[field] = source[field];
}

/** An editable ONNX graph. */
export class Graph {
  readonly inputs: Value[] = [];
  readonly outputs: Value[] = [];
  /** The model's `metadata_props`. */
  readonly metadata = new Map<string, string>();
  /**
   * The protobuf model that the graph was read from, kept so that fields that this class does not model are written
   * back. Only `ir/onnx` looks inside.
   */
  origin?: object;
  /**
   * Whether the graph targets hardware whose integer accumulation never saturates. Such a graph is evaluated with its
   * Q/DQ nodes unfused, in float, because some of this CPU's int8 kernels do saturate.
   */
  hasExactAccumulation = false;
  /**
   * The passes that changed this graph or the graphs that it was cloned from, in order, each with its number of
   * changes.
   */
  readonly history: { name: string; count: number }[] = [];

  readonly #edits: EditCounter = { count: 0 };
  readonly #nodes = new Set<Node>();
  readonly #values = new Map<string, Value>();
  readonly #lastSuffixByHint = new Map<string, number>();

  constructor(
    public opset: number,
    /** Names that are used inside subgraphs, which new values must avoid. */
    readonly reservedNames = new Set<string>(),
  ) {}

  /** A counter that grows with every edit of the graph, its nodes or its constants. */
  get revision(): number {
    return this.#edits.count;
  }

  /** Returns a snapshot of the nodes in topological order. */
  nodes(): Node[] {
    return sortNodes(this.#nodes);
  }

  values(): Value[] {
    return [...this.#values.values()];
  }

  has(node: Node): boolean {
    return this.#nodes.has(node);
  }

  /** Returns the value with this name, if there is one. */
  find(name: string): Value | undefined {
    return this.#values.get(name);
  }

  /** Returns the value with this name, and throws if there is none. */
  value(name: string): Value {
    return required(this.#values.get(name), `value "${name}"`);
  }

  /** Returns the node with this id, which is the name of its first output. Throws if there is none. */
  node(id: string): Node {
    return required(this.value(id).producer, `node "${id}"`);
  }

  /** Returns the value with exactly this name, creating it if necessary. */
  define(name: string): Value {
    const value = this.#values.get(name) ?? new Value(name, this.#edits);
    this.#values.set(name, value);
    return value;
  }

  /** Creates a value with a unique name that starts with `hint`. */
  createValue(hint: string): Value {
    let name = hint;
    let suffix = this.#lastSuffixByHint.get(hint) ?? 1;
    while (this.#values.has(name) || this.reservedNames.has(name)) name = `${hint}_${++suffix}`;
    this.#lastSuffixByHint.set(hint, suffix);
    this.#edits.count++;
    return this.define(name);
  }

  /** Adds a constant (an ONNX initializer), and returns its value. */
  constant(tensor: Tensor, hint = 'constant'): Value {
    return this.createValue(hint).setConstant(tensor);
  }

  /** Adds a one-dimensional int64 constant. */
  ints(values: readonly number[]): Value {
    return this.constant(Tensor.from('int64', values), 'ints');
  }

  /** Adds a constant of rank 0. */
  scalar(value: number, type: ElementType = 'float32'): Value {
    return this.constant(Tensor.from(type, [value], []), 'scalar');
  }

  /** Adds a node that was built elsewhere. */
  insert(node: Node): Node {
    this.#nodes.add(node);
    node.edits = this.#edits;
    return node;
  }

  /** Adds a node with one output. The output has no type or shape until shape inference runs again. */
  addNode(type: string, inputs: readonly (Value | undefined)[], attributes: Attributes = {}, hint = type): Node {
    const node = this.insert(new Node(type));
    for (const [index, input] of inputs.entries()) node.setInput(index, input);
    node.setOutput(0, this.createValue(hint));
    node.setAttributes(attributes);
    return node;
  }

  /** Adds a node as `addNode` does, and returns its output. */
  op(type: string, inputs: readonly (Value | undefined)[], attributes: Attributes = {}, hint = type): Value {
    return this.addNode(type, inputs, attributes, hint).output;
  }

  /** Adds a Slice from `start` up to but excluding `end`, along axis 0 unless another is given. */
  slice(x: Value, ...bounds: [start: number, end: number, axis?: number]): Value {
    return this.op('Slice', [x, ...bounds.map((bound = 0) => this.ints([bound]))]);
  }

  /** Splits `x` into parts of these sizes along an axis, with Slices if there are too many parts for one Split. */
  split(x: Value, sizes: readonly number[], axis: number): Value[] {
    const offsetOfPart = (part: number): number => sum(sizes.slice(0, part));
    if (sizes.length > MAX_SPLIT_OUTPUTS)
      return sizes.map((_, part) => this.slice(x, offsetOfPart(part), offsetOfPart(part + 1), axis));
    const node = this.addNode('Split', [x, this.ints(sizes)], { axis });
    for (let part = 1; part < sizes.length; part++) node.setOutput(part, this.createValue('Split'));
    return node.results;
  }

  /** Adds a reduction, passing its axes as an attribute or as an input, whichever the opset requires. */
  reduce(type: 'ReduceMean' | 'ReduceMin' | 'ReduceMax', x: Value, axes: number[], keepdims: number): Node {
    return this.opset < REDUCE_AXES_INPUT_OPSET
      ? this.addNode(type, [x], { axes, keepdims })
      : this.addNode(type, [x, this.ints(axes)], { keepdims });
  }

  /** Adds a graph input with the given declared type and shape. */
  addInput(name: string, declared: Declaration): Value {
    const input = Object.assign(this.define(name), { declared, type: declared.type, isVisibleOutsideGraph: true });
    this.inputs.push(input);
    return input;
  }

  /** Makes a value a graph output, and returns its name. */
  addOutput(value: Value): string {
    if (!value.isVisibleOutsideGraph || !this.outputs.includes(value)) this.outputs.push(value);
    value.isVisibleOutsideGraph = true;
    return value.name;
  }

  /**
   * Makes every consumer of `old` read the equivalent value `replacement`, and removes the nodes that become unused.
   *
   * If `old` is visible outside the graph, or `replacement` has no consumers yet, the producer of `replacement` takes
   * over `old` as its output, so that the name survives. That is impossible if `replacement` has no producer or is
   * itself visible outside, and a visible `old` is then fed through an Identity. Use `old` afterwards only if it was
   * taken over in this way.
   */
  replace(old: Value, replacement: Value): void {
    const oldProducer = old.producer;
    const newProducer = replacement.producer;
    const keepsOldName = old.isVisibleOutsideGraph || replacement.consumers.size === 0;
    if (keepsOldName && newProducer && !replacement.isVisibleOutsideGraph) {
      for (const consumer of [...replacement.consumers])
        if (consumer !== oldProducer) consumer.replaceInput(replacement, old);
      oldProducer?.setOutput(oldProducer.outputs.indexOf(old), this.createValue(old.name));
      newProducer.setOutput(newProducer.outputs.indexOf(replacement), old);
    } else if (old.isVisibleOutsideGraph) {
      this.replace(old, this.op('Identity', [replacement]));
    } else {
      for (const consumer of [...old.consumers]) consumer.replaceInput(old, replacement);
    }
    if (oldProducer) this.removeIfUnused(oldProducer);
  }

  /**
   * Inserts nodes between a value and its producer, so that every consumer reads their result under the value's name.
   * `addNodes` builds them from the producer's new output, which is named after `hint`.
   */
  insertAfterProducer(value: Value, addNodes: (producerOutput: Value) => Value, hint: string): void {
    const producer = value.producer;
    if (!producer) throw new Error(`"${value.name}" has no producer`);
    const producerOutput = Object.assign(this.createValue(hint), {
      dims: value.dims,
      observedDims: value.observedDims,
      type: value.type,
    });
    copyScaling(producerOutput, value);
    producer.setOutput(producer.outputs.indexOf(value), producerOutput);
    this.replace(value, addNodes(producerOutput));
  }

  /** Removes a node if nothing uses its outputs, and then likewise the nodes that fed it. */
  removeIfUnused(start: Node): void {
    const pending = [start];
    for (let node = pending.pop(); node; node = pending.pop()) {
      if (!this.has(node) || node.results.some((value) => value.isVisibleOutsideGraph || value.consumers.size))
        continue;
      for (const { producer } of node.operands) if (producer) pending.push(producer);
      this.remove(node);
    }
  }

  /** Removes a node and unlinks it from its inputs and outputs. */
  remove(node: Node): void {
    for (const value of node.operands) value.consumers.delete(node);
    for (const value of node.results) if (value.producer === node) value.producer = undefined;
    this.#nodes.delete(node);
    this.#edits.count++;
  }

  /** Removes the nodes and constants that no output depends on. */
  prune(): void {
    for (const node of this.nodes().reverse()) this.removeIfUnused(node);
    for (const [name, value] of this.#values) {
      if (!value.producer && !value.isVisibleOutsideGraph && !value.consumers.size) this.#values.delete(name);
    }
  }

  /** Returns a copy whose outputs are the named values, with only the nodes and inputs that they need. */
  extractOutputs(names: readonly string[]): Graph {
    const copy = this.clone();
    for (const value of copy.values()) value.isVisibleOutsideGraph = value.defaultTensor !== undefined;
    copy.outputs.length = 0;
    for (const name of names) copy.addOutput(copy.value(name));
    copy.prune();
    const inputs = copy.inputs.splice(0).filter((input) => input.consumers.size || input.isVisibleOutsideGraph);
    copy.inputs.push(...inputs);
    for (const value of [...inputs, ...copy.nodes().flatMap((node) => node.captures)])
      value.isVisibleOutsideGraph = true;
    return copy;
  }

  /** Returns an independent copy. Constant tensors are immutable, so the copy shares them. */
  clone(): Graph {
    const copy = this.#copy(this.#values.values(), this.#nodes);
    for (const [hint, suffix] of this.#lastSuffixByHint) copy.#lastSuffixByHint.set(hint, suffix);
    copy.inputs.push(...this.inputs.map(({ name }) => copy.value(name)));
    for (const { name } of this.outputs) copy.outputs.push(copy.value(name));
    return copy;
  }

  /**
   * Returns a graph of copies of these nodes. Values that they read from other nodes become its inputs, and `results`
   * become its outputs.
   */
  extractNodes(nodes: readonly Node[], results: readonly Value[]): Graph {
    const copy = this.#copy(new Set(nodes.flatMap((node) => [...node.operands, ...node.results])), nodes);
    for (const value of copy.values()) {
      const { name, producer, constant, defaultTensor, type, dims } = value;
      value.isVisibleOutsideGraph = defaultTensor !== undefined;
      if (producer || constant || defaultTensor) continue;
      copy.addInput(name, { type, dims: dims?.map((size) => (typeof size === 'number' ? size : null)) });
    }
    for (const { name } of results) copy.addOutput(copy.value(name));
    return copy;
  }

  /** Copies these values and nodes into a new graph that has no inputs or outputs yet. */
  #copy(values: Iterable<Value>, nodes: Iterable<Node>): Graph {
    // With a shared set, the names in one copy would depend on what was done to another.
    const copy = new Graph(this.opset, new Set(this.reservedNames));
    const copyOfValue = (value: Value): Value => copy.define(value.name);
    copy.origin = this.origin;
    copy.hasExactAccumulation = this.hasExactAccumulation;
    copy.history.push(...this.history);
    for (const [key, text] of this.metadata) copy.metadata.set(key, text);
    for (const value of values) copyFields(value, copyOfValue(value), COPIED_VALUE_FIELDS);
    for (const node of nodes) {
      const nodeCopy = new Node(node.type, node.captures.map(copyOfValue));
      copyFields(node, nodeCopy, COPIED_NODE_FIELDS);
      for (const [key, attribute] of node.attributes) nodeCopy.setAttributes({ [key]: attribute });
      for (const [index, value] of node.inputs.entries()) nodeCopy.setInput(index, value && copyOfValue(value));
      for (const [index, value] of node.outputs.entries()) nodeCopy.setOutput(index, value && copyOfValue(value));
      copy.insert(nodeCopy);
    }
    return copy;
  }
}
