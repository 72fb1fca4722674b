/**
 * Traces channels through a graph, to find where cross-layer equalization may scale and offset them.
 *
 * Each output channel of a weighted layer starts a *class*: a set of channels, across tensors, that must share one
 * scale. Classes pass through operators that commute with scaling, and merge where tensors are added. A class is
 * *frozen* at scale 1 if it reaches a node that cannot undo the scale. A tensor's scales and offsets together are its
 * *channel transform*.
 */

import {
  type Affine,
  asAffine,
  composeAffines,
  composeAffinesAfter,
  soleNonConstantInput,
} from '../../ir/graph/affine.js';
import { observedElementCount, staticAxisSize } from '../../ir/graph/dims.js';
import type { Graph } from '../../ir/graph/graph.js';
import { asLayer, isPadded } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { isMarkedForScaling, staysFloat } from '../../ir/graph/precision.js';
import {
  findNodesBeforeLastLayer,
  isMinWithZero,
  SATURATION_MAGNITUDE_BY_OP,
  SHAPE_READING_OPS,
} from '../../ir/operators.js';
import { matchGatedActivation } from '../../passes/patterns/gated-activations.js';
import type { Placement } from '../qdq/qdq-plan.js';
import { type ChannelClasses, findChannelMerge, propagateChannels } from './channel-flow.js';

/**
 * A chain of float per-channel nodes, such as a BatchNormalization or a Mul by a constant. Like a weighted layer, it
 * can absorb any channel transform on either side.
 */
export interface FloatAffine {
  /** The name of the tensor before the chain. */
  input: string;
  /** The name of the tensor after the chain. */
  output: string;
  /** The channel axis. */
  axis: number;
  /** The whole chain as one scale and one shift per channel. */
  affine: Affine;
}

/**
 * The result of tracing. It refers to a tensor by name, and to a node by the name of its first output, so it fits any
 * clone of the graph.
 */
export interface ChannelMap {
  /** The class of each channel, for every tensor that could be traced. */
  tensors: Map<string, ChannelClasses>;
  /** The number of class ids. Merging leaves some of them unused. */
  classCount: number;
  /** The classes that must keep the scale 1. */
  frozenClasses: Set<number>;
  /** The tensors that must not be offset, because they reach a node that cannot undo an offset. */
  tensorsWithoutOffsets: Set<string>;
  /**
   * The tensors whose producer can apply any channel transform: a weighted layer, a LayerNormalization or a
   * `FloatAffine`.
   */
  transformSources: Set<string>;
  floatAffines: FloatAffine[];
  /**
   * The *inverse transforms*: each is a float Mul and Add that undo the transform of `tensor` for the node `reader`.
   */
  inverseTransformSites: { tensor: string; reader: string }[];
}

/**
 * The operands whose channel transforms a node absorbs or passes on. Each `#trace…` method returns these, or undefined
 * if its rule does not apply to the node.
 */
type HandledOperands = Value[] | undefined;

/** Builds a `ChannelMap` from the nodes of a graph, which it must visit in topological order. */
class ChannelTracer {
  readonly #map: ChannelMap = {
    tensors: new Map(),
    classCount: 0,
    frozenClasses: new Set(),
    tensorsWithoutOffsets: new Set(),
    transformSources: new Set(),
    floatAffines: [],
    inverseTransformSites: [],
  };
  /** The union-find forest of the classes: the parent of each class id. */
  readonly #parents: number[] = [];
  /** The pairs of tensors between which an offset passes, in topological order. */
  readonly #offsetEdges: [from: string, to: string][] = [];
  /** The nodes that belong to a `FloatAffine` which has already been recorded. */
  readonly #absorbedNodes = new Set<Node>();

  constructor(
    /**
     * The nodes from which some weighted layer can be reached. The others, after the last layer, are post-processing.
     */
    private readonly nodesBeforeLastLayer: ReadonlySet<Node>,
    private readonly placement: Placement,
    private readonly allowsInverseTransform: (tensor: string) => boolean,
  ) {}

  /** Traces one node. An operand that the node cannot handle gets an inverse transform, or else is frozen. */
  visit(node: Node): void {
    if (SHAPE_READING_OPS.has(node.type) || this.#absorbedNodes.has(node)) return;
    const handled =
      this.#traceLayer(node) ?? this.#traceAffine(node) ?? this.#traceJoin(node) ?? this.#traceSingleInput(node) ?? [];
    for (const value of new Set(node.operands)) {
      if (handled.includes(value) || !this.#getChannels(value)) continue;
      if (this.#canInsertInverseTransform(value, node))
        this.#map.inverseTransformSites.push({ tensor: value.name, reader: node.id });
      else this.freeze(value);
    }
  }

  /** Rules out scales and offsets for a tensor. */
  freeze(value: Value): void {
    for (const id of this.#getChannels(value)?.classes ?? []) this.#map.frozenClasses.add(id);
    this.#map.tensorsWithoutOffsets.add(value.name);
  }

  /** Gives these tensors the same scales. If that is impossible, or `mayScale` is false, it freezes them all. */
  tieScales(values: readonly Value[], mayScale: boolean): void {
    const channelsByValue = values.map((value) => this.#getChannels(value));
    const [first] = channelsByValue;
    if (mayScale && first && channelsByValue.every((channels) => channels?.axis === 1)) {
      for (const channels of channelsByValue)
        for (const [c, id] of channels?.classes.entries() ?? []) this.#mergeClasses(first.classes[c], id);
    } else {
      for (const value of values) this.freeze(value);
    }
  }

  /** Returns the finished map, in which merged classes have one id. */
  finish(): ChannelMap {
    const map = this.#map;
    // A ban on offsets spreads backward, to every tensor whose offsets would reach the banned one.
    for (const [from, to] of this.#offsetEdges.toReversed())
      if (map.tensorsWithoutOffsets.has(to)) map.tensorsWithoutOffsets.add(from);
    for (const [name, { axis, classes }] of map.tensors)
      map.tensors.set(name, { axis, classes: classes.map((id) => this.#findRoot(id)) });
    return {
      ...map,
      classCount: this.#parents.length,
      frozenClasses: new Set([...map.frozenClasses].map((id) => this.#findRoot(id))),
    };
  }

  /**
   * Returns whether a float Mul and Add may undo a tensor's transform just before `reader`. That is allowed in two
   * cases, provided that `allowsInverseTransform` accepts the tensor:
   * - `reader` comes after the last layer, is not a Sigmoid, a Tanh or an `x · gate(x)`, and was not excluded by the
   *   user.
   * - `reader` runs in float, and the sensitivity analysis chose per-channel scaling for the tensor.
   * It is never allowed before a weighted layer, or before a node whose subgraphs read outer tensors.
   */
  #canInsertInverseTransform(value: Value, reader: Node): boolean {
    const isPlainPostProcessing =
      !this.nodesBeforeLastLayer.has(reader) &&
      !SATURATION_MAGNITUDE_BY_OP.has(reader.type) &&
      !matchGatedActivation(reader) &&
      !reader.excluded;
    const isChosenBySensitivity = isMarkedForScaling(value, 'channels') && !this.placement.integerNodes.has(reader.id);
    return (
      this.allowsInverseTransform(value.name) &&
      (isPlainPostProcessing || isChosenBySensitivity) &&
      !asLayer(reader) &&
      !reader.captures.length
    );
  }

  #getChannels(value: Value | undefined): ChannelClasses | undefined {
    return value && this.#map.tensors.get(value.name);
  }

  #findRoot(id: number): number {
    let root = id;
    while (this.#parents[root] !== root) root = this.#parents[root];
    this.#parents[id] = root;
    return root;
  }

  #mergeClasses(a: number, b: number): void {
    this.#parents[this.#findRoot(b)] = this.#findRoot(a);
  }

  /** Creates a new class for each of `count` channels. */
  #createClasses(axis: number, count: number): ChannelClasses {
    const classes = Int32Array.from({ length: count }, () => {
      const id = this.#parents.length;
      this.#parents.push(id);
      return id;
    });
    return { axis, classes };
  }

  /** Records a tensor whose producer can apply any channel transform. */
  #addSource(value: Value, axis: number, count: number): void {
    this.#map.tensors.set(value.name, this.#createClasses(axis, count));
    this.#map.transformSources.add(value.name);
  }

  /** Records that the scales of `inputs` pass on to `output`. Returns `inputs`, as the handled operands. */
  #passThrough(
    inputs: Value[],
    output: Value,
    channels: ChannelClasses,
    { preservesOffsets }: { preservesOffsets: boolean },
  ): Value[] {
    this.#map.tensors.set(output.name, channels);
    for (const { name } of inputs) {
      if (preservesOffsets) this.#offsetEdges.push([name, output.name]);
      else this.#map.tensorsWithoutOffsets.add(name);
    }
    return inputs;
  }

  /**
   * Traces a weighted layer, which absorbs the transforms of its input and output, or a LayerNormalization, which
   * absorbs its output's.
   */
  #traceLayer(node: Node): HandledOperands {
    const layer = asLayer(node);
    if (layer) {
      this.#addSource(node.output, 1, layer.outputChannels);
      // The padding zeros would lack the offset.
      if (isPadded(layer)) this.#map.tensorsWithoutOffsets.add(node.input.name);
      return this.#getChannels(node.input)?.axis === 1 ? [node.input] : [];
    }
    const gamma = node.inputs[1]?.constant;
    const beta = node.inputs[2];
    const dims = node.outputs[0]?.dims;
    if (
      node.typeUnlessExcluded !== 'LayerNormalization' ||
      !dims ||
      gamma?.dims.length !== 1 ||
      gamma.size !== dims.at(-1)
    )
      return undefined;
    if (!beta || beta.constant?.size === gamma.size) this.#addSource(node.output, dims.length - 1, gamma.size);
    return [];
  }

  /** Traces a chain of per-channel affine nodes that starts at this node. */
  #traceAffine(node: Node): HandledOperands {
    const x = soleNonConstantInput(node);
    if (!x?.dims) return undefined;
    const variesAlong = (axis: number): boolean =>
      asAffine(node, axis) !== undefined && node.operands.some(({ constant }) => constant && constant.size > 1);
    // If the input was not traced, the channels are on the second or the last axis, whichever the constant varies
    // along.
    const axis =
      this.#getChannels(x)?.axis ?? [1, x.dims.length - 1].find((candidate) => candidate > 0 && variesAlong(candidate));
    const first = axis === undefined ? undefined : asAffine(node, axis);
    if (axis === undefined || !first) return undefined;
    const { affine, end } = composeAffinesAfter(node.output, axis);
    for (let step = end.producer; step && step !== node; step = soleNonConstantInput(step)?.producer)
      this.#absorbedNodes.add(step);
    this.#map.floatAffines.push({ input: x.name, output: end.name, axis, affine: composeAffines(first, affine) });
    this.#addSource(end, axis, first.scale.length);
    return [x];
  }

  /** Traces an Add, a Mul or a Concat of tensors with the same rank. */
  #traceJoin(node: Node): HandledOperands {
    const { operands } = node;
    const rank = node.outputs[0]?.dims?.length;
    if (
      !['Add', 'Mul', 'Concat'].includes(node.typeUnlessExcluded) ||
      operands.some(({ dims }) => !dims || dims.length !== rank)
    )
      return undefined;
    if (node.typeUnlessExcluded === 'Mul') return this.#traceMul(node);

    const operandChannels = operands.map((value) => this.#getChannels(value));
    const first = operandChannels.find((channels) => channels);
    if (!first || !rank || operandChannels.some((channels) => channels && channels.axis !== first.axis))
      return undefined;
    const concatenatesChannels =
      node.typeUnlessExcluded === 'Concat' && (node.number('axis', 0) + rank) % rank === first.axis;
    if (concatenatesChannels) return this.#traceChannelConcat(node, first.axis);

    // An Add, or a Concat along another axis, needs the same scale in channel c of every operand.
    if (operandChannels.some((channels) => channels?.classes.length !== first.classes.length)) return undefined;
    for (const channels of operandChannels)
      for (const [c, id] of channels?.classes.entries() ?? []) this.#mergeClasses(first.classes[c], id);
    return this.#passThrough(operands, node.output, first, { preservesOffsets: node.typeUnlessExcluded === 'Add' });
  }

  /** Traces a Mul. It passes on the scales of one operand: x in `x · gate(x)`, or else the one with more elements. */
  #traceMul(node: Node): HandledOperands {
    // A float SiLU runs as one kernel only if its Sigmoid and its Mul read the same tensor.
    if (staysFloat(node) && matchGatedActivation(node)) return undefined;
    const [a, b] = node.operands;
    const x = matchGatedActivation(node)?.input ?? (observedElementCount(b) > observedElementCount(a) ? b : a);
    const channels = this.#getChannels(x);
    const keepsChannels = channels && a !== b && staticAxisSize(node.output, channels.axis) === channels.classes.length;
    return keepsChannels ? this.#passThrough([x], node.output, channels, { preservesOffsets: false }) : undefined;
  }

  /** Traces a Concat along the channel axis. The channels of an operand that was not traced become frozen classes. */
  #traceChannelConcat(node: Node, axis: number): HandledOperands {
    const { operands } = node;
    const operandChannels = operands.map((value) => this.#getChannels(value));
    const hasUntracedOperand = operandChannels.includes(undefined);
    if (!staticAxisSize(node.output, axis) || (hasUntracedOperand && !this.nodesBeforeLastLayer.has(node)))
      return undefined;
    const classes = operands.flatMap((value, index) => {
      const traced = operandChannels[index];
      if (traced) return [...traced.classes];
      const frozen = this.#createClasses(axis, staticAxisSize(value, axis) ?? 0).classes;
      for (const id of frozen) this.#map.frozenClasses.add(id);
      return [...frozen];
    });
    const channels = { axis, classes: Int32Array.from(classes) };
    return this.#passThrough(operands, node.output, channels, { preservesOffsets: true });
  }

  /** Traces a node with one data input that commutes with per-channel scales, such as a Relu, a pool or a Reshape. */
  #traceSingleInput(node: Node): HandledOperands {
    const input = this.#getChannels(node.inputs[0]);
    if (!input) return undefined;
    // A *merge* maps several input channels to each output channel.
    const merge = findChannelMerge(node, input);
    if (merge) {
      // In a pixel shuffle, the input channels that form one output channel must share a scale.
      const unassigned = -1;
      const classes = new Int32Array(merge.outputChannelCount).fill(unassigned);
      for (const [c, id] of input.classes.entries()) {
        const outputChannel = merge.getOutputChannel(c);
        if (classes[outputChannel] === unassigned) classes[outputChannel] = id;
        this.#mergeClasses(classes[outputChannel], id);
      }
      return this.#passThrough([node.input], node.output, { axis: input.axis, classes }, { preservesOffsets: false });
    }
    const flow = propagateChannels(node, input);
    if (!flow) return undefined;
    for (const [index, output] of node.results.entries())
      this.#passThrough([node.input], output, flow.outputs[index], flow);
    return [node.input];
  }
}

/**
 * Finds the classes of channels in a graph, and the limits on scaling and offsetting them.
 *
 * @param placement The positions of the Q/DQ pairs.
 * @param allowsInverseTransform Whether float nodes may be added to undo the transform of the tensor with this name.
 */
export function traceChannels(
  graph: Graph,
  placement: Placement,
  allowsInverseTransform: (tensor: string) => boolean,
): ChannelMap {
  const nodes = graph.nodes();
  const tracer = new ChannelTracer(findNodesBeforeLastLayer(nodes), placement, allowsInverseTransform);
  for (const node of nodes) {
    tracer.visit(node);
    // A scaled channel reaches a Clip's upper bound sooner. That is safe only if the Clip's output has a Q/DQ pair (is
    // in `placement.pairs`), since its range then limits the scale. A Clip that computes min(x, 0) commutes with
    // scaling, as a Relu does.
    if (node.typeUnlessExcluded === 'Clip' && !isMinWithZero(node) && !placement.pairs.has(node.id))
      tracer.freeze(node.input);
    // Subgraphs are not traced, so the outer tensors that they read must keep their values.
    for (const value of node.captures) tracer.freeze(value);
  }
  // Layers that share a weight must all change it alike. If an embedding table shares it too, it must not change at
  // all.
  for (const { layerIds, embeddingNames } of placement.sharedWeights) {
    const layerNodes = layerIds.flatMap((id) => graph.value(id).producer ?? []);
    const mayScale = embeddingNames.length === 0;
    for (const side of ['input', 'output'] as const) {
      const values = layerNodes.map((node) => node[side]);
      tracer.tieScales(values, mayScale);
    }
  }
  for (const output of graph.outputs) tracer.freeze(output);
  return tracer.finish();
}
