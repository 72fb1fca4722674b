import { INT8_PRECISION, type Precision, type Scaling } from './precision.js';
import type { ElementType, Tensor } from './tensor.js';

export type AttributeValue =
  | { int: number }
  | { float: number }
  | { ints: number[] }
  | { floats: number[] }
  | { text: string }
  | { tensor: Tensor }
  | { opaque: true };

export type Attribute = AttributeValue & { origin?: object };

/** A bare number is an int, and a bare list is ints. */
export type Attributes = Record<string, Attribute | number | readonly number[] | string>;

/** A size, the name of a dynamic axis, or null for an unnamed one. */
export type DeclaredDim = number | string | null;

/** A size, or a symbol for one that varies. Two equal symbols stand for the same size. */
export type Dim = number | string;

export interface Declaration {
  type?: ElementType;
  dims?: DeclaredDim[];
  origin?: object;
}

/** The count of edits that a graph shares with its nodes and values. */
export interface EditCounter {
  count: number;
}

export class Value {
  producer?: Node;
  readonly consumers = new Set<Node>();
  constant?: Tensor;
  /** What the file says of it. */
  declared?: Declaration;
  /** Proven for every input that the model takes. Absent where not even the rank is. */
  dims?: readonly Dim[];
  /** Its sizes on one real sample. They may guide an estimate of cost, and never justify a rewrite. */
  sampleDims?: readonly number[];
  scaling: Scaling = 'undecided';
  /** What an input holds when the caller does not feed it. */
  defaultTensor?: Tensor;
  type?: ElementType;
  /** Named from outside, as an input, an output or by a subgraph: it must keep its name and its meaning. */
  pinned = false;

  constructor(
    readonly name: string,
    private readonly edits: EditCounter,
  ) {}

  /** The only node that reads this value, if nothing outside can. */
  get soleConsumer(): Node | undefined {
    return this.consumers.size === 1 && !this.pinned ? this.consumers.values().next().value : undefined;
  }

  setConstant(tensor: Tensor): this {
    this.edits.count++;
    return Object.assign(this, { constant: tensor, dims: tensor.dims, sampleDims: tensor.dims, type: tensor.type });
  }

  get scalar(): number | undefined {
    return this.constant?.size === 1 ? this.constant.numbers()[0] : undefined;
  }
}

export class Node {
  name = '';
  domain = '';
  /** Those of its graph, once it is in one. */
  edits: EditCounter = { count: 0 };
  /** The user wants it left as it is, in float. */
  excluded = false;
  precision: Precision = INT8_PRECISION;
  /** A depthwise Conv that stands in for an elementwise step, a pool or a sum, and is no layer of the user's model. */
  isElementwiseConv = false;
  /** A Slice or a Concat by which a lowering lays one tensor's values out anew. A Q may go before it. */
  isLayoutCopy = false;
  /** The label of the user's node that a lowering split into this and others. */
  splitFromLabel?: string;
  /** Its id in the file, which it keeps when a rewrite renames its result. */
  sourceId?: string;
  origin?: object;
  readonly #attributes = new Map<string, Attribute>();
  #inputs: (Value | undefined)[] = [];
  #outputs: (Value | undefined)[] = [];

  constructor(
    readonly type: string,
    /** Outer values that its subgraphs read. */
    readonly captures: readonly Value[] = [],
  ) {
    for (const value of captures) value.consumers.add(this);
  }

  /** The type to match on: empty for excluded nodes and other domains, so that no rule touches them. */
  get op(): string {
    return this.excluded || !this.isStandardDomain ? '' : this.type;
  }

  /** Whether an attribute holds something that the graph cannot see into, such as a subgraph. */
  get opaque(): boolean {
    return [...this.attributes.values()].some((attribute) => 'opaque' in attribute);
  }

  get isStandardDomain(): boolean {
    return this.domain === '' || this.domain === 'ai.onnx';
  }

  /** Unique in a graph and the same in its clones, which a node's name need not be. */
  get id(): string {
    return this.output.name;
  }

  get label(): string {
    return this.splitFromLabel || this.name || (this.results[0]?.name ?? this.type);
  }

  get attributes(): ReadonlyMap<string, Attribute> {
    return this.#attributes;
  }

  get inputs(): readonly (Value | undefined)[] {
    return this.#inputs;
  }

  get outputs(): readonly (Value | undefined)[] {
    return this.#outputs;
  }

  /** Every value that it reads. */
  get operands(): Value[] {
    return [...this.#inputs.filter((value) => value !== undefined), ...this.captures];
  }

  get results(): Value[] {
    return this.#outputs.filter((value) => value !== undefined);
  }

  get input(): Value {
    const value = this.#inputs[0];
    if (!value) throw new Error(`${this.type} "${this.label}" has no input`);
    return value;
  }

  get output(): Value {
    const value = this.#outputs.find((output) => output !== undefined);
    if (!value) throw new Error(`${this.type} "${this.name}" has no output`);
    return value;
  }

  setInput(index: number, value: Value | undefined): void {
    const old = this.#inputs[index];
    this.edits.count++;
    while (this.#inputs.length < index) this.#inputs.push(undefined);
    this.#inputs[index] = value;
    if (old && !this.#inputs.includes(old) && !this.captures.includes(old)) old.consumers.delete(this);
    value?.consumers.add(this);
  }

  dropInputsFrom(index: number): void {
    while (this.#inputs.length > index) {
      this.setInput(this.#inputs.length - 1, undefined);
      this.#inputs.pop();
    }
  }

  replaceInput(old: Value, value: Value): void {
    this.#inputs.forEach((input, index) => {
      if (input === old) this.setInput(index, value);
    });
  }

  setOutput(index: number, value: Value | undefined): void {
    const old = this.#outputs[index];
    this.edits.count++;
    if (old?.producer === this) old.producer = undefined;
    this.#outputs[index] = value;
    if (value) value.producer = this;
  }

  set(attributes: Attributes): void {
    this.edits.count++;
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === 'number') this.#attributes.set(name, { int: value });
      else if (typeof value === 'string') this.#attributes.set(name, { text: value });
      else this.#attributes.set(name, 'length' in value ? { ints: [...value] } : value);
    }
  }

  unset(name: string): void {
    if (this.#attributes.delete(name)) this.edits.count++;
  }

  unsetAll(): void {
    for (const name of this.#attributes.keys()) this.unset(name);
  }

  number(name: string, fallback: number): number {
    const attribute = this.attributes.get(name);
    if (attribute && 'int' in attribute) return attribute.int;
    return attribute && 'float' in attribute ? attribute.float : fallback;
  }

  ints(name: string): number[] | undefined {
    const attribute = this.attributes.get(name);
    return attribute && 'ints' in attribute ? attribute.ints : undefined;
  }

  text(name: string, fallback: string): string {
    const attribute = this.attributes.get(name);
    return attribute && 'text' in attribute ? attribute.text : fallback;
  }
}
