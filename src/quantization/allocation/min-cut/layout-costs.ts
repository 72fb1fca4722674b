/**
 * Adds the time of memory-layout conversions to the minimum-cut problem that chooses between int8 and float.
 *
 * ONNX Runtime runs int8 Convs in NHWC, and float Convs in NCHWc, which groups the channels into SIMD-sized blocks. The
 * runtime copies each tensor that passes between plain NCHW and either of those layouts. A Conv's layout follows from
 * its precision. An operator that works in several layouts gets extra variables, and the cut picks the cheapest layout
 * for it.
 *
 * `problem.variableFor(node)` is true if the node runs in int8. `addBoundaryCost(a, b, cost)` charges the cost if a is
 * true and b is false. `ALWAYS` and `NEVER` are the constants true and false.
 */
import {
  type CostModel,
  estimateKernelTime,
  getConvSizes,
  type Kernel,
  selectFloatConvKernel,
} from '../../../backends/targets/costs.js';
import { soleNonConstantInput } from '../../../ir/graph/affine.js';
import { observedElementCount, observedPixelCount, sameDims, staticChannelCount } from '../../../ir/graph/dims.js';
import { asConv, type Layer } from '../../../ir/graph/layer.js';
import type { Node, Value } from '../../../ir/graph/node.js';
import { consumersExceptShapeOps } from '../../../ir/operators.js';
import { countProcessedValues, estimateCacheMissTime } from '../estimates/node-costs.js';
import { ALWAYS, NEVER, type Variable } from './min-cut.js';
import type { Cost, MinCutProblem } from './problem.js';

/** Operators that ONNX Runtime moves a Transpose through, so that they run in NCHW or NHWC to suit their neighbours. */
const TRANSPOSE_TRANSPARENT_OPS =
  /^(Add|Sub|Mul|Div|Sum|Max|Min|Neg|Relu|Clip|LeakyRelu|Sigmoid|Tanh|Hard.*|Gelu|Erf|Exp|Concat|Split|Slice|Pad|Reduce.*|Softmax|Resize)$/;
/**
 * Operators that run in NHWC exactly when they run in int8. The patterns match parts of names, as `Batch` does in
 * BatchNormalization.
 */
const NHWC_WHEN_INTEGER_OPS = /Conv|Pool|Batch|DepthToSpace/;
/** Float operators that can run in NCHWc if their inputs are in that layout. */
const NCHWC_CAPABLE_OPS =
  /^(Add|Sum|Mul|Relu|Sigmoid|Tanh|Hard(Sigmoid|Swish)|Gelu|Concat|Resize|BatchNormalization|.*Pool)$/;

const NCHW_TO_NHWC = '0,2,3,1';
const NHWC_TO_NCHW = '0,3,1,2';

/** Whether a node writes or reads the tensor in question. */
type TensorAccess = 'producer' | 'consumer';

/**
 * Returns the variable that tells in which layout a node writes or reads a tensor. Pass undefined for the model's
 * caller, which supplies the inputs and reads the outputs.
 */
type LayoutVariableLookup = (node: Node | undefined, access: TensorAccess) => Variable;

/** Returns a function that gives each node one new variable, on first use. */
function createVariableCache(problem: MinCutProblem): (node: Node) => Variable {
  const variables = new Map<Node, Variable>();
  return (node) => {
    const variable = variables.get(node) ?? problem.newVariable();
    variables.set(node, variable);
    return variable;
  };
}

/** Returns a lookup whose variables are true if the node uses NHWC. */
function createNhwcLookup(problem: MinCutProblem): LayoutVariableLookup {
  const getLayoutVariable = createVariableCache(problem);
  return (node, access) => {
    if (!node) return NEVER;
    // A Transpose to or from NHWC in the model cancels against the one that the runtime inserts.
    const cancellingPerm = access === 'consumer' ? NCHW_TO_NHWC : NHWC_TO_NCHW;
    if (node.type === 'Transpose' && String(node.ints('perm')) === cancellingPerm) return ALWAYS;
    if (TRANSPOSE_TRANSPARENT_OPS.test(node.type)) return getLayoutVariable(node);
    return NHWC_WHEN_INTEGER_OPS.test(node.type) ? problem.variableFor(node) : NEVER;
  };
}

/** Returns whether a Conv, if it runs in float, reads or writes NCHWc. */
function usesNchwcInFloat(conv: Layer, costs: CostModel, access: TensorAccess): boolean {
  const [kernel] = selectFloatConvKernel(getConvSizes(conv), costs.floatBlock);
  // The kernel for few input channels, as in a first layer, reads NCHW and writes NCHWc.
  if (kernel === 'floatFirstConv') return access === 'producer';
  // These two kernels work in plain NCHW. They run Convs whose channel counts do not fit NCHWc's blocks.
  return kernel !== 'floatOddConv' && kernel !== 'floatGrouped';
}

/**
 * Returns whether a float node other than a Conv can run in NCHWc. `costs.floatBlock` is the number of channels per
 * block.
 */
function canRunInNchwc(node: Node, costs: CostModel): boolean {
  const { inputs, operands, output, type } = node;
  // These two have no NCHWc kernel, and keep the layout only by being fused into a Conv.
  if (type === 'Clip' || type === 'LeakyRelu') {
    return inputs[0]?.producer?.type === 'Conv' && node.input.soleConsumer !== undefined;
  }
  if (type === 'Concat' || type.endsWith('Pool')) {
    return operands.every((operand) => (staticChannelCount(operand) ?? 1) % costs.floatBlock === 0);
  }
  const isBroadcastingMul =
    type === 'Mul' && operands.some((operand) => !operand.constant && !sameDims(operand, output));
  const addsConstant = type === 'Add' && operands.some(({ constant }) => constant);
  return NCHWC_CAPABLE_OPS.test(type) && !isBroadcastingMul && !addsConstant;
}

/**
 * Returns a lookup whose variables are true if the node does *not* use NCHWc. An int8 node never uses it, and a minimum
 * cut can express "a implies b" but not "a implies not b", so the variables have this negative sense.
 */
function createNonNchwcLookup(problem: MinCutProblem, costs: CostModel): LayoutVariableLookup {
  const getLayoutVariable = createVariableCache(problem);
  const constrainedNodes = new Set<Node>();
  return (node, access) => {
    const conv = asConv(node);
    if (conv) return usesNchwcInFloat(conv, costs, access) ? problem.variableFor(node) : ALWAYS;
    if (!node || !canRunInNchwc(node, costs)) return ALWAYS;
    // An int8 node never runs in NCHWc.
    if (!constrainedNodes.has(node)) problem.addImplication(problem.variableFor(node), getLayoutVariable(node));
    constrainedNodes.add(node);
    return getLayoutVariable(node);
  };
}

/**
 * Adds the penalty of an int8 MaxPool that follows a float layer, or shares its input with a float node. The fast MaxPool
 * kernel needs an input that is in NHWC already. Otherwise a fallback kernel runs, which is about as slow as an int8
 * AveragePool.
 */
function addSlowMaxPoolCost(problem: MinCutProblem, pool: Node, costs: CostModel): void {
  let layoutSource = pool.input.producer;
  while (layoutSource && TRANSPOSE_TRANSPARENT_OPS.test(layoutSource.type)) {
    layoutSource = (soleNonConstantInput(layoutSource) ?? layoutSource.input).producer;
  }
  const siblings = consumersExceptShapeOps(pool.input).filter(({ type }) => NHWC_WHEN_INTEGER_OPS.test(type));
  const inputIsNhwc = problem.allOf([layoutSource, ...siblings].map((node) => problem.variableFor(node)));
  const time = estimateKernelTime(costs, 'integerAveragePool', countProcessedValues(pool));
  problem.addBoundaryCost(problem.variableFor(pool), inputIsNhwc, { name: 'integer kernel', time });
}

/**
 * Adds, for each tensor, the time of converting it wherever its producer and a consumer differ in layout, and also the
 * penalty of each slow int8 MaxPool. Sizes are those observed on one real sample.
 */
export function addLayoutCosts(problem: MinCutProblem, tensors: readonly Value[], costs: CostModel): void {
  const layouts: { getVariable: LayoutVariableLookup; conversionKernel: Kernel }[] = [
    { getVariable: createNhwcLookup(problem), conversionKernel: 'integerTranspose' },
  ];
  // A block size of one channel means that the runtime has no NCHWc layout.
  const targetHasNchwc = costs.floatBlock > 1;
  if (targetHasNchwc)
    layouts.push({ getVariable: createNonNchwcLookup(problem, costs), conversionKernel: 'floatReorder' });

  for (const tensor of tensors) {
    if (tensor.producer?.typeUnlessExcluded === 'MaxPool') addSlowMaxPoolCost(problem, tensor.producer, costs);
    // With a single pixel or a single channel, there is nothing to reorder.
    if (observedPixelCount(tensor) < 2 || staticChannelCount(tensor) === 1) continue;

    const isGraphOutput = tensor.isVisibleOutsideGraph && tensor.producer;
    const consumers = [...consumersExceptShapeOps(tensor), ...(isGraphOutput ? [undefined] : [])];
    for (const { getVariable, conversionKernel } of layouts) {
      const size = observedElementCount(tensor);
      // A conversion of floats is limited by memory, and needs both its input and its output in the cache.
      const cacheMissTime = conversionKernel === 'floatReorder' ? estimateCacheMissTime(2 * size, costs) : 0;
      const time = estimateKernelTime(costs, conversionKernel, size) + cacheMissTime;
      const conversion: Cost = { name: 'layout conversion', time };
      const producerLayout = getVariable(tensor.producer, 'producer');
      const consumerLayouts = consumers.map((consumer) => getVariable(consumer, 'consumer'));
      // One conversion in either direction serves all the consumers that need it.
      problem.addBoundaryCost(problem.anyOf(consumerLayouts), producerLayout, conversion);
      problem.addBoundaryCost(producerLayout, problem.allOf(consumerLayouts), conversion);
    }
  }
}
