import { required } from '../../common/errors.js';
import { sum } from '../../common/math.js';
import { type Attributes, type Declaration, type EditCounter, Node, Value } from './node.js';
import { copyScaling } from './precision.js';
import { sortNodes } from './sort.js';
import { type ElementType, Tensor } from './tensor.js';

/** WebGPU binds a buffer for each part of a Split, and one for the whole. Many adapters have only ten. */
const MOST_PARTS = 9;

export class Graph {
  readonly inputs: Value[] = [];
  readonly outputs: Value[] = [];
  readonly metadata = new Map<string, string>();
  /** The rest of the file that it was read from. Only `onnx/` looks inside. */
  origin?: object;
  /** It is made for hardware whose integer sums never saturate, so it is run with exact ones here too. */
  hasExactAccumulation = false;
  /** The passes that changed it or the graphs that it was cloned from, in order, and at how many places each did. */
  readonly history: { name: string; count: number }[] = [];

  readonly #edits: EditCounter = { count: 0 };
  readonly #nodes = new Set<Node>();
  readonly #values = new Map<string, Value>();
  readonly #suffixes = new Map<string, number>();

  constructor(
    public opset: number,
    /** Names in use where the graph cannot see them: inside subgraphs. */
    readonly reserved = new Set<string>(),
  ) {}

  /** Grows with every edit, of the graph itself or of one of its nodes or constants. */
  get revision(): number {
    return this.#edits.count;
  }

  /** A snapshot, with producers before consumers. */
  nodes(): Node[] {
    return sortNodes(this.#nodes);
  }

  values(): Value[] {
    return [...this.#values.values()];
  }

  has(node: Node): boolean {
    return this.#nodes.has(node);
  }

  find(name: string): Value | undefined {
    return this.#values.get(name);
  }

  value(name: string): Value {
    return required(this.#values.get(name), `value "${name}"`);
  }

  /** The node that a plan knows by this id. */
  node(id: string): Node {
    return required(this.value(id).producer, `node "${id}"`);
  }

  /** The value of that name, made if it is new. */
  define(name: string): Value {
    const value = this.#values.get(name) ?? new Value(name, this.#edits);
    this.#values.set(name, value);
    return value;
  }

  createValue(hint: string): Value {
    let name = hint;
    let suffix = this.#suffixes.get(hint) ?? 1;
    while (this.#values.has(name) || this.reserved.has(name)) name = `${hint}_${++suffix}`;
    this.#suffixes.set(hint, suffix);
    this.#edits.count++;
    return this.define(name);
  }

  constant(tensor: Tensor, hint = 'constant'): Value {
    return this.createValue(hint).setConstant(tensor);
  }

  ints(values: readonly number[]): Value {
    return this.constant(Tensor.from('int64', values), 'ints');
  }

  scalar(value: number, type: ElementType = 'float32'): Value {
    return this.constant(Tensor.from(type, [value], []), 'scalar');
  }

  insert(node: Node): Node {
    this.#nodes.add(node);
    node.edits = this.#edits;
    return node;
  }

  /** A node with one output, which has no type or shape until the next inference. */
  add(type: string, inputs: readonly (Value | undefined)[], attributes: Attributes = {}, hint = type): Node {
    const node = this.insert(new Node(type));
    for (const [index, input] of inputs.entries()) node.setInput(index, input);
    node.setOutput(0, this.createValue(hint));
    node.set(attributes);
    return node;
  }

  /** As `add`, for when only the result matters. */
  op(type: string, inputs: readonly (Value | undefined)[], attributes: Attributes = {}, hint = type): Value {
    return this.add(type, inputs, attributes, hint).output;
  }

  /** From `start` up to `end`, along the first axis unless another is given. */
  slice(x: Value, ...bounds: [start: number, end: number, axis?: number]): Value {
    return this.op('Slice', [x, ...bounds.map((bound = 0) => this.ints([bound]))]);
  }

  /** The parts of these sizes along an axis. */
  split(x: Value, sizes: readonly number[], axis: number): Value[] {
    const startOf = (part: number): number => sum(sizes.slice(0, part));
    if (sizes.length > MOST_PARTS) return sizes.map((_, at) => this.slice(x, startOf(at), startOf(at + 1), axis));
    const node = this.add('Split', [x, this.ints(sizes)], { axis });
    for (let part = 1; part < sizes.length; part++) node.setOutput(part, this.createValue('Split'));
    return node.results;
  }

  /** For the reductions whose axes became an input at opset 18. */
  reduce(type: 'ReduceMean' | 'ReduceMin' | 'ReduceMax', x: Value, axes: number[], keepdims: number): Node {
    return this.opset < 18
      ? this.add(type, [x], { axes, keepdims })
      : this.add(type, [x, this.ints(axes)], { keepdims });
  }

  addInput(name: string, declared: Declaration): Value {
    const input = Object.assign(this.define(name), { declared, type: declared.type, pinned: true });
    this.inputs.push(input);
    return input;
  }

  addOutput(value: Value): string {
    if (!value.pinned || !this.outputs.includes(value)) this.outputs.push(value);
    value.pinned = true;
    return value.name;
  }

  /**
   * Makes every reader of `old` read the equal value `by`, and removes what that orphans. The name of `old` survives
   * where it is pinned or `by` is new, so use `old` afterwards only in those cases.
   */
  replace(old: Value, by: Value): void {
    const loser = old.producer;
    const winner = by.producer;
    const takesName = old.pinned || by.consumers.size === 0;
    if (takesName && winner && !by.pinned) {
      for (const consumer of [...by.consumers]) if (consumer !== loser) consumer.replaceInput(by, old);
      loser?.setOutput(loser.outputs.indexOf(old), this.createValue(old.name));
      winner.setOutput(winner.outputs.indexOf(by), old);
    } else if (old.pinned) {
      this.replace(old, this.op('Identity', [by]));
    } else {
      for (const consumer of [...old.consumers]) consumer.replaceInput(old, by);
    }
    if (loser) this.removeIfUnused(loser);
  }

  /** Puts steps between a value and its producer, so that every reader sees their result under the old name. */
  insertAfterProducer(value: Value, steps: (raw: Value) => Value, hint: string): void {
    const producer = value.producer;
    if (!producer) throw new Error(`"${value.name}" has no producer`);
    const raw = Object.assign(this.createValue(hint), {
      dims: value.dims,
      sampleDims: value.sampleDims,
      type: value.type,
    });
    copyScaling(raw, value);
    producer.setOutput(producer.outputs.indexOf(value), raw);
    this.replace(value, steps(raw));
  }

  removeIfUnused(start: Node): void {
    const pending = [start];
    for (let node = pending.pop(); node; node = pending.pop()) {
      if (!this.has(node) || node.results.some((value) => value.pinned || value.consumers.size)) continue;
      for (const { producer } of node.operands) if (producer) pending.push(producer);
      this.remove(node);
    }
  }

  remove(node: Node): void {
    for (const value of node.operands) value.consumers.delete(node);
    for (const value of node.results) if (value.producer === node) value.producer = undefined;
    this.#nodes.delete(node);
    this.#edits.count++;
  }

  /** Drops the nodes and constants that no output needs. */
  prune(): void {
    for (const node of this.nodes().reverse()) this.removeIfUnused(node);
    for (const [name, value] of this.#values) {
      if (!value.producer && !value.pinned && !value.consumers.size) this.#values.delete(name);
    }
  }

  /** A copy that computes just these values, and has only the inputs that they need. */
  extractOutputs(names: readonly string[]): Graph {
    const copy = this.clone();
    for (const value of copy.values()) value.pinned = value.defaultTensor !== undefined;
    copy.outputs.length = 0;
    for (const name of names) copy.addOutput(copy.value(name));
    copy.prune();
    const inputs = copy.inputs.splice(0).filter((input) => input.consumers.size || input.pinned);
    copy.inputs.push(...inputs);
    for (const value of [...inputs, ...copy.nodes().flatMap((node) => node.captures)]) value.pinned = true;
    return copy;
  }

  /** Shares the tensors, which are immutable. */
  clone(): Graph {
    const copy = this.#copy(this.#values.values(), this.#nodes);
    for (const [hint, suffix] of this.#suffixes) copy.#suffixes.set(hint, suffix);
    copy.inputs.push(...this.inputs.map(({ name }) => copy.value(name)));
    for (const { name } of this.outputs) copy.outputs.push(copy.value(name));
    return copy;
  }

  /** A copy of just these nodes. What they read from the others becomes an input, and `results` the outputs. */
  extractNodes(nodes: readonly Node[], results: readonly Value[]): Graph {
    const copy = this.#copy(new Set(nodes.flatMap((node) => [...node.operands, ...node.results])), nodes);
    for (const value of copy.values()) {
      const { name, producer, constant, defaultTensor: fallback, type, dims } = value;
      value.pinned = fallback !== undefined;
      if (producer || constant || fallback) continue;
      copy.addInput(name, { type, dims: dims?.map((size) => (typeof size === 'number' ? size : null)) });
    }
    for (const { name } of results) copy.addOutput(copy.value(name));
    return copy;
  }

  #copy(values: Iterable<Value>, nodes: Iterable<Node>): Graph {
    const copy = new Graph(this.opset, this.reserved);
    const twin = (value: Value): Value => copy.define(value.name);
    copy.origin = this.origin;
    copy.hasExactAccumulation = this.hasExactAccumulation;
    copy.history.push(...this.history);
    for (const [key, text] of this.metadata) copy.metadata.set(key, text);
    for (const value of values) {
      const { constant, declared, dims, sampleDims, scaling, defaultTensor, type, pinned } = value;
      Object.assign(twin(value), { constant, declared, dims, sampleDims, scaling, defaultTensor, type, pinned });
    }
    for (const node of nodes) {
      const { name, domain, excluded, precision, isElementwiseConv, isLayoutCopy, splitFromLabel, sourceId, origin } =
        node;
      const made = Object.assign(new Node(node.type, node.captures.map(twin)), {
        name,
        domain,
        excluded,
        precision,
        isElementwiseConv,
        isLayoutCopy,
        splitFromLabel,
        sourceId,
        origin,
      });
      for (const [key, attribute] of node.attributes) made.set({ [key]: attribute });
      for (const [index, value] of node.inputs.entries()) made.setInput(index, value && twin(value));
      for (const [index, value] of node.outputs.entries()) made.setOutput(index, value && twin(value));
      copy.insert(made);
    }
    return copy;
  }
}
