/**
 * The nodes of a graph, the values (named tensors) that connect them, and node attributes.
 *
 * A "rewrite" is a pass that replaces nodes with equivalent ones. A node has three identifiers: `name` is the optional
 * name in the ONNX file, `id` is unique, and `displayName` is what users see.
 */

import type { LayerTag } from './layer-tag.js';
import { INT8_PRECISION, type Precision, type Scaling } from './precision.js';
import type { ElementType, Tensor } from './tensor.js';

/** The value of an ONNX attribute. `opaque` stands for any other type, such as a subgraph, which is only preserved. */
export type AttributeValue =
  | { int: number }
  | { float: number }
  | { ints: number[] }
  | { floats: number[] }
  | { text: string }
  | { tensor: Tensor }
  | { opaque: true };

/** An attribute's value, with the protobuf message that it was read from as `origin`. */
export type Attribute = AttributeValue & { origin?: object };

/** Attributes to set on a node. A bare number means `int`, a bare list `ints`, and a bare string `text`. */
export type Attributes = Record<string, Attribute | number | readonly number[] | string>;

/** A dimension as the ONNX file declares it: a size, the name of a dynamic axis, or null for an unnamed one. */
export type DeclaredDim = number | string | null;

/** An inferred dimension: a size, or a symbol for one that varies. Equal symbols stand for equal sizes. */
export type Dim = number | string;

/** A tensor's type and shape as the ONNX file declares them. */
export interface Declaration {
  type?: ElementType;
  dims?: DeclaredDim[];
  /** The protobuf message that the declaration was read from. */
  origin?: object;
}

/**
 * The parameters of an activation's Q/DQ pair that quantization-aware training has fixed. The pair rounds each value to
 * `scale` times an integer *level*, which is the quantized value less the zero point. The levels include 0.
 */
export interface TrainedQuantizer {
  readonly scale: number;
  readonly minLevel: number;
  readonly maxLevel: number;
}

/** The number of edits made to a graph. The graph shares one counter with all its nodes and values. */
export interface EditCounter {
  count: number;
}

/** A named tensor in a graph: a graph input, a constant, or the output of a node. */
export class Value {
  producer?: Node;
  readonly consumers = new Set<Node>();
  constant?: Tensor;
  /**
   * The type and shape that the file declares. The runtime does not enforce most declarations, so rewrites rely on
   * `dims` instead.
   */
  declared?: Declaration;
  /** The inferred shape, which holds for every input that the model accepts. Absent if even the rank is unknown. */
  dims?: readonly Dim[];
  /** The shape on one real sample. It may guide a cost estimate, but must never justify a rewrite. */
  observedDims?: readonly number[];
  /**
   * Whether to even out the tensor's range with a scale per channel or per token before the tensor is quantized. Access
   * this field through `precision.ts`.
   */
  scaling: Scaling = 'undecided';
  /** The initializer of an optional graph input, which is used when the caller does not feed that input. */
  defaultTensor?: Tensor;
  type?: ElementType;
  /**
   * Whether the value is a graph input, a graph output, or read by a subgraph. Something outside the graph then refers
   * to it by name, so it must keep its name and its meaning.
   */
  isVisibleOutsideGraph = false;

  constructor(
    readonly name: string,
    private readonly edits: EditCounter,
  ) {}

  /**
   * The only node that reads this value. Undefined if there are several, or if the value is visible outside the graph.
   */
  get soleConsumer(): Node | undefined {
    return this.consumers.size === 1 && !this.isVisibleOutsideGraph ? this.consumers.values().next().value : undefined;
  }

  /** Makes this value a constant, with the tensor's type and shape. */
  setConstant(tensor: Tensor): this {
    this.edits.count++;
    return Object.assign(this, { constant: tensor, dims: tensor.dims, observedDims: tensor.dims, type: tensor.type });
  }

  /** The number that this value holds, if it is a constant with one element. */
  get scalar(): number | undefined {
    return this.constant?.size === 1 ? this.constant.numbers()[0] : undefined;
  }
}

/** One operator in a graph. Its methods keep the `producer` and `consumers` links of its values up to date. */
export class Node {
  name = '';
  domain = '';
  /** The edit counter, which becomes the graph's when the node is inserted into one. */
  edits: EditCounter = { count: 0 };
  /** Whether the user excluded the node from quantization, so that it stays unchanged and in float. */
  excluded = false;
  /** Whether the node is to run in int8 or in float. Access it through `precision.ts`. */
  precision: Precision = INT8_PRECISION;
  /**
   * Whether the node is a depthwise Conv that a rewrite added in place of an elementwise operation, such as a
   * per-channel Mul and Add, or in place of an average pool, so that the work runs in the fast int8 Conv kernel. The
   * Conv does not count as a layer of the user's model.
   */
  isElementwiseOpAsConv = false;
  /**
   * Whether the node is a Slice or Concat that a rewrite added to rearrange the elements of one tensor. It changes no
   * value, so a QuantizeLinear may be moved before it.
   */
  isLayoutCopy = false;
  /** The Q/DQ pair that this Clip stands for, in a model from quantization-aware training. See `ir/trained-quantizers.ts`. */
  trainedQuantizer?: TrainedQuantizer;
  /** The path of the PyTorch module that the node came from, if its exporter recorded that. */
  modulePath?: string;
  /** The weighted layers of the user's model whose work the node does, and their scheme. */
  layer?: LayerTag;
  /** The node's `id` in the original file, which is kept when a rewrite renames its output. */
  idInSourceFile?: string;
  /** The protobuf message that the node was read from. Only `ir/onnx` looks inside. */
  origin?: object;
  readonly #attributes = new Map<string, Attribute>();
  #inputs: (Value | undefined)[] = [];
  #outputs: (Value | undefined)[] = [];

  constructor(
    readonly type: string,
    /** The values of the enclosing graph that the node's subgraphs read. */
    readonly captures: readonly Value[] = [],
  ) {
    for (const value of captures) value.consumers.add(this);
  }

  /**
   * The operator type for rewrites to match on. It is empty for excluded nodes and custom domains, so that no rewrite
   * touches them.
   */
  get typeUnlessExcluded(): string {
    return this.excluded || !this.isStandardDomain ? '' : this.type;
  }

  /** Whether the node has an attribute of a type that is not decoded. That is usually a subgraph, as in If and Loop. */
  get mayHaveSubgraphs(): boolean {
    return [...this.attributes.values()].some((attribute) => 'opaque' in attribute);
  }

  /** Whether the operator belongs to the default ONNX domain. */
  get isStandardDomain(): boolean {
    return this.domain === '' || this.domain === 'ai.onnx';
  }

  /**
   * The name of the node's first output. Unlike the node's `name`, it is unique in a graph and identifies the node in
   * clones too.
   */
  get id(): string {
    return this.output.name;
  }

  /** The name that messages and reports use for the node: that of its layer, or else its own, or else its output's. */
  get displayName(): string {
    return this.layer?.names[0] || this.name || (this.results[0]?.name ?? this.type);
  }

  get attributes(): ReadonlyMap<string, Attribute> {
    return this.#attributes;
  }

  /** The inputs by position. An omitted optional input is undefined. */
  get inputs(): readonly (Value | undefined)[] {
    return this.#inputs;
  }

  /** The outputs by position. An omitted optional output is undefined. */
  get outputs(): readonly (Value | undefined)[] {
    return this.#outputs;
  }

  /** All values that the node reads: the inputs that are present, and those that its subgraphs capture. */
  get operands(): Value[] {
    return [...this.#inputs.filter((value) => value !== undefined), ...this.captures];
  }

  /** The outputs that are present. */
  get results(): Value[] {
    return this.#outputs.filter((value) => value !== undefined);
  }

  /** The first input. Throws if it is missing. */
  get input(): Value {
    const value = this.#inputs[0];
    if (!value) throw new Error(`${this.type} "${this.displayName}" has no input`);
    return value;
  }

  /** The first output that is present. Throws if there is none. */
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

  /** Removes the input at `index` and all later ones. */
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

  /** Sets these attributes, and keeps the others. */
  setAttributes(attributes: Attributes): void {
    this.edits.count++;
    for (const [name, value] of Object.entries(attributes)) {
      if (typeof value === 'number') this.#attributes.set(name, { int: value });
      else if (typeof value === 'string') this.#attributes.set(name, { text: value });
      else this.#attributes.set(name, 'length' in value ? { ints: [...value] } : value);
    }
  }

  /** Removes one attribute. */
  removeAttribute(name: string): void {
    if (this.#attributes.delete(name)) this.edits.count++;
  }

  /** Removes every attribute. */
  clearAttributes(): void {
    for (const name of this.#attributes.keys()) this.removeAttribute(name);
  }

  /** Returns an int or float attribute, or `fallback` if there is none. */
  number(name: string, fallback: number): number {
    const attribute = this.attributes.get(name);
    if (attribute && 'int' in attribute) return attribute.int;
    return attribute && 'float' in attribute ? attribute.float : fallback;
  }

  /** Returns an attribute that is a list of ints, if there is one. */
  ints(name: string): number[] | undefined {
    const attribute = this.attributes.get(name);
    return attribute && 'ints' in attribute ? attribute.ints : undefined;
  }

  /** Returns a string attribute, or `fallback` if there is none. */
  text(name: string, fallback: string): string {
    const attribute = this.attributes.get(name);
    return attribute && 'text' in attribute ? attribute.text : fallback;
  }
}
