import { type CostModel, estimateKernelTime, type Kernel } from '../../../backends/targets/costs.js';
import type { Target } from '../../../backends/targets/targets.js';
import { sum } from '../../../common/math.js';
import { asAffine } from '../../../ir/graph/affine.js';
import { sampleElementCount } from '../../../ir/graph/dims.js';
import { asLayer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import {
  dataConsumers,
  dataInputs,
  findFollowingActivation,
  hasTokenRows,
  isReluLike,
  POOLING_OPS,
} from '../../../ir/operators.js';
import { isOnlyReadByConcat, preservesQuantParams } from '../../qdq/integer-region.js';
import { findPrecedingLayerLabel } from '../estimates/error-model.js';
import { NEVER, type Variable } from './min-cut.js';
import type { CutContext } from './node-terms.js';
import type { Cost, Rescaling } from './problem.js';

/** Between two affine steps, which become one. */
export function isBetweenAffineOps(value: Value | undefined): boolean {
  return asAffine(value?.producer, 1) !== undefined && asAffine(value?.soleConsumer, 1) !== undefined;
}

/** Whether the values of its result were rounded before it, if at all, and it adds no rounding of its own. */
function addsNoRounding(node: Node, target: Target): boolean {
  if (node.op === 'Concat') return node.operands.some(isOnlyReadByConcat);
  return preservesQuantParams(node, target, node.op === 'Relu' && node.input.soleConsumer !== undefined);
}

/** Whether a float producer can put gains into the tensor at no cost, because a layer's weights lie behind it. */
function writesGains({ producer }: Value, target: Target): boolean {
  const passesGains = (node: Node): boolean =>
    isReluLike(node) ||
    preservesQuantParams(node, target, false) ||
    POOLING_OPS.has(node.type) ||
    ['LeakyRelu', 'Add', 'Concat'].includes(node.op);
  let node = producer;
  while (node && passesGains(node) && !asAffine(node, 1)) {
    if (!node.input.soleConsumer && node.type === 'Reshape') return false;
    node = node.input.producer;
  }
  return asLayer(node) !== undefined || asAffine(node, 1) !== undefined;
}

/** Two reductions and a Div before the Gemms, and a Mul and an Add after each. */
function rowScaling(x: Value, costs: CostModel): Rescaling {
  const pass = (kernel: Kernel, over: Value): number => estimateKernelTime(costs, kernel, sampleElementCount(over));
  const after = dataConsumers(x)
    .filter(hasTokenRows)
    .map(({ output }) => 2 * pass('floatArithmetic', output));
  const time = 2 * pass('floatGlobalPool', x) + pass('floatArithmetic', x) + sum(after);
  return { tensor: x.name, granularity: 'rows', time };
}

/** How a tensor is written and read. Each is true for integers. */
interface Sides {
  written: Variable;
  anyReader: Variable;
}

/**
 * The error of rounding a tensor, which is paid once however many nodes read it:
 * 1. Tokens from a float node are rounded if any reader wants integers. A scale for each row spares part of the error.
 * 2. An input, or the result of a node that keeps its input's grid, is rounded only where integers start from float.
 * 3. The result of a kernel is rounded if either side is in integers. A tensor inside a fused kernel never is.
 */
function addRounding(
  { problem, errors, target }: CutContext,
  value: Value,
  { written, anyReader }: Sides,
  layer?: string,
): void {
  const { producer } = value;
  const { rounding, perTokenErrorRatio: leftByRows } = errors.predictTensorError(value);
  const rounded: Cost = { name: 'activation rounding', error: rounding, layer };
  if (leftByRows !== undefined && written === NEVER) {
    // 1. Tokens
    const remedy = rowScaling(value, target.costs);
    problem.addCostIf(anyReader, { ...rounded, error: leftByRows * rounding });
    problem.addCostIf(anyReader, {
      name: 'token imbalance',
      error: (1 - leftByRows) * rounding,
      rescaling: remedy,
      layer,
    });
  } else if (!producer || addsNoRounding(producer, target)) {
    // 2. A grid that is carried over
    problem.addBoundaryCost(anyReader, written, rounded);
  } else {
    // 3. A kernel's result
    const insideKernel =
      written !== NEVER && (findFollowingActivation(producer, ['Relu']) || isBetweenAffineOps(value));
    if (!insideKernel) problem.addCostIf(problem.anyOf([written, anyReader]), rounded);
  }
}

/**
 * What a tensor costs, by the precision on its two sides:
 * 1. The error of rounding it.
 * 2. From float into integers, a Q. Unless its producer can write gains, its channels stay uneven or get a Mul.
 * 3. From integers into float, a DQ. Unless its readers can undo gains, the same.
 */
export function addTensorTerms(context: CutContext, value: Value): void {
  const { problem, errors, target } = context;
  const { producer } = value;
  const readers = dataConsumers(value);
  const reading = readers.map((reader) => (dataInputs(reader).includes(value) ? problem.variableFor(reader) : NEVER));
  const anyReader = problem.anyOf(reading);
  // An integer Gemm can give a float result.
  const written = producer?.type === 'Gemm' ? NEVER : problem.variableFor(producer);
  if (anyReader === NEVER && written === NEVER) return;
  // The caller reads an output in float.
  const everyReader = value.pinned && producer ? NEVER : problem.allOf(reading);

  const pass = (kernel: Kernel): number => estimateKernelTime(target.costs, kernel, sampleElementCount(value));
  const layer = findPrecedingLayerLabel(value) ?? readers.find(asLayer)?.label;
  const uneven: Cost = {
    name: 'channel imbalance',
    error: errors.predictTensorError(value).channelImbalance,
    rescaling: { tensor: value.name, granularity: 'channels', time: pass('floatArithmetic') },
    layer,
  };

  // 1. Rounding
  addRounding(context, value, { written, anyReader }, layer);

  // 2. Into integers
  problem.addBoundaryCost(anyReader, written, { name: 'quantize', time: pass('quantize') });
  if (!writesGains(value, target)) problem.addBoundaryCost(anyReader, written, uneven);

  // 3. Into float
  const copy = readers.length > 1 ? pass('floatCopy') : 0;
  problem.addBoundaryCost(written, everyReader, { name: 'dequantize', time: pass('dequantize') + copy });
  if (value.pinned || !readers.every(asLayer)) problem.addBoundaryCost(written, everyReader, uneven);
}
