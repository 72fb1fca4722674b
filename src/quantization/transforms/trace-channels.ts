import {
  type Affine,
  asAffine,
  composeAffines,
  composeAffinesAfter,
  soleVariableInput,
} from '../../ir/graph/affine.js';
import { sampleElementCount, staticAxisSize } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer, isPadded } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { isMarkedForScaling, staysFloat } from '../../ir/graph/precision.js';
import {
  findNodesBeforeLastLayer,
  isNegativePart,
  SATURATION_INPUT_BY_OP,
  SHAPE_ONLY_OPS,
} from '../../ir/operators.js';
import { matchGatedActivation } from '../../passes/patterns/gated-activations.js';
import type { Placement } from '../qdq/qdq-plan.js';
import { type ChannelClasses, findChannelMerge, propagateChannels } from './channel-flow.js';

/** A run of affine nodes that stays in float. Like a layer, it can take any encoding on either side. */
export interface FloatAffine {
  input: string;
  output: string;
  axis: number;
  affine: Affine;
}

/** Where each channel of each tensor comes from and goes to. Tensors and nodes are named as in a plan. */
export interface ChannelMap {
  tensors: Map<string, ChannelClasses>;
  classCount: number;
  /** Classes that something reads which cannot undo a scale. */
  frozenClasses: Set<number>;
  /** Tensors that reach something which cannot undo a shift. */
  tensorsWithoutOffsets: Set<string>;
  /** Tensors whose producer can write any encoding. */
  transformSources: Set<string>;
  floatAffines: FloatAffine[];
  /** Tensors to decode in float for these readers. */
  inverseTransforms: { tensor: string; reader: string }[];
}

class Tracer {
  readonly map: ChannelMap = {
    tensors: new Map(),
    classCount: 0,
    frozenClasses: new Set(),
    tensorsWithoutOffsets: new Set(),
    transformSources: new Set(),
    floatAffines: [],
    inverseTransforms: [],
  };
  readonly #parents: number[] = [];
  readonly #shiftEdges: [from: string, to: string][] = [];
  readonly #absorbed = new Set<Node>();

  constructor(
    private readonly body: ReadonlySet<Node>,
    private readonly placement: Placement,
    private readonly mayDecode: (tensor: string) => boolean,
  ) {}

  visit(node: Node): void {
    if (SHAPE_ONLY_OPS.has(node.type) || this.#absorbed.has(node)) return;
    const handled = this.#layer(node) ?? this.#affine(node) ?? this.#join(node) ?? this.#single(node) ?? [];
    for (const value of new Set(node.operands)) {
      if (handled.includes(value) || !this.#of(value)) continue;
      const inHead =
        !this.body.has(node) && !SATURATION_INPUT_BY_OP.has(node.type) && !matchGatedActivation(node) && !node.excluded;
      const surveyed = isMarkedForScaling(value, 'channels') && !this.placement.integerNodes.has(node.id);
      const decodable = this.mayDecode(value.name) && (inHead || surveyed) && !asLayer(node) && !node.captures.length;
      if (decodable) this.map.inverseTransforms.push({ tensor: value.name, reader: node.id });
      else this.freeze(value);
    }
  }

  freeze(value: Value): void {
    for (const id of this.#of(value)?.classes ?? []) this.map.frozenClasses.add(id);
    this.map.tensorsWithoutOffsets.add(value.name);
  }

  /** Tensors on one side of layers that share a weight must have the same gains, or none. */
  scaleAlike(values: readonly Value[], free: boolean): void {
    const all = values.map((value) => this.#of(value));
    const [first] = all;
    if (free && first && all.every((channels) => channels?.axis === 1)) {
      for (const channels of all)
        for (const [c, id] of channels?.classes.entries() ?? []) this.#unite(first.classes[c], id);
    } else {
      for (const value of values) this.freeze(value);
    }
  }

  finish(): ChannelMap {
    const { map } = this;
    for (const [from, to] of this.#shiftEdges.toReversed())
      if (map.tensorsWithoutOffsets.has(to)) map.tensorsWithoutOffsets.add(from);
    for (const [name, { axis, classes }] of map.tensors)
      map.tensors.set(name, { axis, classes: classes.map((id) => this.#root(id)) });
    return {
      ...map,
      classCount: this.#parents.length,
      frozenClasses: new Set([...map.frozenClasses].map((id) => this.#root(id))),
    };
  }

  #of(value: Value | undefined): ChannelClasses | undefined {
    return value && this.map.tensors.get(value.name);
  }

  #root(id: number): number {
    let root = id;
    while (this.#parents[root] !== root) root = this.#parents[root];
    this.#parents[id] = root;
    return root;
  }

  #unite(a: number, b: number): void {
    this.#parents[this.#root(b)] = this.#root(a);
  }

  #fresh(axis: number, count: number): ChannelClasses {
    return { axis, classes: Int32Array.from({ length: count }, () => this.#parents.push(this.#parents.length) - 1) };
  }

  #source(value: Value, axis: number, count: number): void {
    this.map.tensors.set(value.name, this.#fresh(axis, count));
    this.map.transformSources.add(value.name);
  }

  #pass(inputs: Value[], output: Value, channels: ChannelClasses, carriesShift: boolean): Value[] {
    this.map.tensors.set(output.name, channels);
    for (const { name } of inputs) {
      if (carriesShift) this.#shiftEdges.push([name, output.name]);
      else this.map.tensorsWithoutOffsets.add(name);
    }
    return inputs;
  }

  /** Each of these returns the operands whose encoding it dealt with, or nothing if the node is not its kind. */
  #layer(node: Node): Value[] | undefined {
    const layer = asLayer(node);
    if (layer) {
      this.#source(node.output, 1, layer.outputs);
      if (isPadded(layer)) this.map.tensorsWithoutOffsets.add(node.input.name);
      return this.#of(node.input)?.axis === 1 ? [node.input] : [];
    }
    const gain = node.inputs[1]?.constant;
    const bias = node.inputs[2];
    const shape = node.outputs[0]?.dims;
    if (node.op !== 'LayerNormalization' || !shape || gain?.dims.length !== 1 || gain.size !== shape.at(-1))
      return undefined;
    if (!bias || bias.constant?.size === gain.size) this.#source(node.output, shape.length - 1, gain.size);
    return [];
  }

  #affine(node: Node): Value[] | undefined {
    const x = soleVariableInput(node);
    if (!x?.dims) return undefined;
    const varies = (axis: number): boolean =>
      asAffine(node, axis) !== undefined && node.operands.some(({ constant }) => constant && constant.size > 1);
    const axis = this.#of(x)?.axis ?? [1, x.dims.length - 1].find((a) => a > 0 && varies(a));
    const first = axis === undefined ? undefined : asAffine(node, axis);
    if (axis === undefined || !first) return undefined;
    const { affine, end } = composeAffinesAfter(node.output, axis);
    for (let step = end.producer; step && step !== node; step = soleVariableInput(step)?.producer)
      this.#absorbed.add(step);
    this.map.floatAffines.push({ input: x.name, output: end.name, axis, affine: composeAffines(first, affine) });
    this.#source(end, axis, first.scale.length);
    return [x];
  }

  #join(node: Node): Value[] | undefined {
    const { operands } = node;
    const rank = node.outputs[0]?.dims?.length;
    if (!['Add', 'Mul', 'Concat'].includes(node.op) || operands.some(({ dims }) => !dims || dims.length !== rank))
      return undefined;
    if (node.op === 'Mul') {
      // A float gate runs as one kernel only where its Sigmoid and its Mul read the same tensor.
      if (staysFloat(node) && matchGatedActivation(node)) return undefined;
      const [a, b] = operands;
      const x = matchGatedActivation(node)?.x ?? (sampleElementCount(b) > sampleElementCount(a) ? b : a);
      const channels = this.#of(x);
      const fits = channels && a !== b && staticAxisSize(node.output, channels.axis) === channels.classes.length;
      return fits ? this.#pass([x], node.output, channels, false) : undefined;
    }
    const first = operands.map((value) => this.#of(value)).find((channels) => channels);
    if (!first || !rank || operands.some((value) => (this.#of(value) ?? first).axis !== first.axis)) return undefined;
    const stacks = node.op === 'Concat' && (node.number('axis', 0) + rank) % rank === first.axis;
    const parts = operands.map((value) => this.#of(value));
    if (stacks) {
      if (!staticAxisSize(node.output, first.axis) || (parts.includes(undefined) && !this.body.has(node)))
        return undefined;
      const classes = operands.flatMap((value, index) => {
        const known = parts[index] ?? this.#fresh(first.axis, staticAxisSize(value, first.axis) ?? 0);
        if (!parts[index]) for (const id of known.classes) this.map.frozenClasses.add(id);
        return [...known.classes];
      });
      return this.#pass(operands, node.output, { axis: first.axis, classes: Int32Array.from(classes) }, true);
    }
    if (parts.some((part) => part?.classes.length !== first.classes.length)) return undefined;
    for (const part of parts) for (const [c, id] of part?.classes.entries() ?? []) this.#unite(first.classes[c], id);
    return this.#pass(operands, node.output, first, node.op === 'Add');
  }

  #single(node: Node): Value[] | undefined {
    const input = this.#of(node.inputs[0]);
    if (!input) return undefined;
    const merged = findChannelMerge(node, input);
    if (merged) {
      const classes = new Int32Array(merged.count).fill(-1);
      for (const [c, id] of input.classes.entries()) {
        if (classes[merged.of(c)] < 0) classes[merged.of(c)] = id;
        this.#unite(classes[merged.of(c)], id);
      }
      return this.#pass([node.input], node.output, { axis: input.axis, classes }, false);
    }
    const flow = propagateChannels(node, input);
    if (!flow) return undefined;
    for (const [index, value] of node.results.entries())
      this.#pass([node.input], value, flow.outputs[index], flow.preservesOffsets);
    return [node.input];
  }
}

export function traceChannels(graph: Graph, placement: Placement, mayDecode: (tensor: string) => boolean): ChannelMap {
  const sorted = graph.nodes();
  const tracer = new Tracer(findNodesBeforeLastLayer(sorted), placement, mayDecode);
  for (const node of sorted) {
    tracer.visit(node);
    // A scaled channel meets a Clip's ceiling early. That is safe only where a measured range limits the scale.
    if (node.op === 'Clip' && !isNegativePart(node) && !placement.pairs.has(node.id)) tracer.freeze(node.input);
    for (const value of node.captures) tracer.freeze(value);
  }
  for (const { layers, tables } of placement.sharedWeights) {
    const nodes = layers.flatMap((id) => graph.value(id).producer ?? []);
    for (const side of ['input', 'output'] as const)
      tracer.scaleAlike(
        nodes.map((node) => node[side]),
        !tables.length,
      );
  }
  for (const output of graph.outputs) tracer.freeze(output);
  return tracer.finish();
}
