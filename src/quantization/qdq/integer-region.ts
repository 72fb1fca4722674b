import type { Target } from '../../backends/targets/targets.js';
import { asLayer } from '../../ir/graph/layer.js';
import type { Node, Value } from '../../ir/graph/node.js';
import { staysFloat } from '../../ir/graph/precision.js';
import {
  dataConsumers,
  dataInputs,
  findFollowingActivation,
  fitsIntegerKernel,
  isLinearResize,
  isNegativePart,
  VALUE_PRESERVING_OPS,
} from '../../ir/operators.js';
import { isFloatGate } from '../../passes/patterns/gated-activations.js';

export function isQuantizableLayer(node: Node, target: Target): boolean {
  const weight = node.inputs[1]?.constant;
  if (weight?.type !== 'float32' || node.input.constant) return false;
  if (node.op === 'ConvTranspose') return target.hasIntegerConvTranspose;
  // A MatMul is left only where its weight is a stack of matrices. The others are Gemms by now.
  return asLayer(node) !== undefined || (node.op === 'MatMul' && weight.dims.length > 2);
}

/** Whether it works on the codes as they are. A Relu does so only where the kernel before it does not take it in. */
export function runsOnQuantizedValues(node: Node, target: Target, fused: boolean): boolean {
  return node.isLayoutCopy || (target.opsOnQuantizedValues.includes(isNegativePart(node) ? 'Relu' : node.op) && !fused);
}

/** Whether its result, in integers, is on the grid of its input, and so is rounded no further. */
export function preservesQuantParams(node: Node, target: Target, fused: boolean): boolean {
  return target.dataMovementOps.includes(node.op) || runsOnQuantizedValues(node, target, fused);
}

/** A Concat lends its grid to each input that nothing else reads. The input then is not rounded a second time. */
export function isOnlyReadByConcat(value: Value): boolean {
  return value.soleConsumer?.op === 'Concat';
}

function followsConv(shuffle: Node, layers: ReadonlySet<Node>): boolean {
  let node = shuffle.input.producer;
  while (node?.op === shuffle.op) node = node.input.producer;
  return node?.op === 'Conv' && layers.has(node);
}

const PICKERS: ReadonlySet<string> = new Set(['Split', 'Slice']);

/** The tensor that this one is a part of. */
const wholeOf = ({ producer }: Value): Value | undefined =>
  producer && PICKERS.has(producer.op) ? producer.input : undefined;

function isReadOnlyBy(value: Value, accepts: (reader: Node) => boolean): boolean {
  return !value.pinned && dataConsumers(value).every(accepts);
}

/** The nodes that only join or pick values, all of which end in layers. */
function routedIntoLayers(sorted: readonly Node[], layers: ReadonlySet<Node>): Set<Node> {
  const found = new Set<Node>();
  const endsInLayers = (value: Value): boolean =>
    isReadOnlyBy(value, (reader) => layers.has(reader) || found.has(reader));
  for (const node of sorted.toReversed()) {
    const routes = PICKERS.has(node.op) || node.op === 'Concat' || node.op === 'Gather';
    if (routes && node.results.every(endsInLayers)) found.add(node);
  }
  return found;
}

/**
 * The operators that run in integers between the layers. One joins only if integers reach it from a layer and go on
 * from it to another. That leaves out the head, every path that carries metadata, and islands that would not pay.
 */
export function findIntegerRegion(sorted: readonly Node[], layers: ReadonlySet<Node>, target: Target): Set<Node> {
  const layerInputs = new Set([...layers].map((layer) => layer.input));
  const partlyRead = new Set([...layerInputs].flatMap((input) => wholeOf(input) ?? []));
  const routed = routedIntoLayers(sorted, layers);
  // The rest of a layer's input is like it. Any other float part might drown those that it is parted from again.
  const passesBy = (x: Value, node: Node): boolean => {
    const whole = wholeOf(x);
    return node.op === 'Concat' && routed.has(node) && whole !== undefined && partlyRead.has(whole);
  };
  const fed = new Set<Value>();
  const reached = new Set<Node>();
  for (const node of sorted) {
    // What the choice of precision left in float was calibrated like the rest, so integers may start again after it.
    // So they may after an interpolation, which has no integer kernel but keeps within its input's range.
    if (staysFloat(node) || (isLinearResize(node) && fed.has(node.input))) {
      for (const value of node.results) fed.add(value);
      continue;
    }
    if (!layers.has(node) && !reached.has(node)) {
      const known = target.integerKernelOps.includes(node.op) || target.dataMovementOps.includes(node.op);
      if (!known || !fitsIntegerKernel(node)) continue;
      const atHand = (x: Value): boolean =>
        fed.has(x) || layerInputs.has(x) || passesBy(x, node) || (node.op === 'Mul' && isFloatGate(x));
      // Where only layers read a Concat, its parts are quantized in any case.
      const feedsLayers = node.op === 'Concat' && isReadOnlyBy(node.output, (reader) => layers.has(reader));
      if (!(feedsLayers || dataInputs(node).every(atHand)) || !dataInputs(node).some((x) => fed.has(x))) continue;
    }
    reached.add(node);
    for (const value of node.results) fed.add(value);
    const activation = findFollowingActivation(node, target.fusedActivations);
    if (activation && !staysFloat(activation)) reached.add(activation);
  }

  const integer = new Set(layers);
  for (const node of sorted.toReversed()) {
    if (staysFloat(node)) continue;
    const wants = node.results.flatMap((value) =>
      dataConsumers(value).map(
        (reader) =>
          (integer.has(reader) || (reached.has(node) && staysFloat(reader))) && dataInputs(reader).includes(value),
      ),
    );
    // Rearranging a float tensor that only integers read is cheaper after its Q.
    const rearranges =
      VALUE_PRESERVING_OPS.has(node.op) && target.dataMovementOps.includes(node.op) && fitsIntegerKernel(node);
    const hoisted =
      (rearranges || node.isLayoutCopy) && !node.output.pinned && !node.input.constant && wants.every(Boolean);
    // Straight after a Conv, whose result is integers in any case, this loses nothing and is much faster.
    const shuffles = rearranges && node.op === 'DepthToSpace' && followsConv(node, layers);
    // A float reader of a Concat must not get unlike parts, such as boxes and scores, from one grid.
    const wanted = wants.some(Boolean) && (node.op !== 'Concat' || wants.every(Boolean));
    if (shuffles || ((reached.has(node) || hoisted) && wanted)) integer.add(node);
  }
  return integer;
}
