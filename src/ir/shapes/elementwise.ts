/**
 * Shape-inference rules for elementwise operators, and others whose output has their input's shape.
 *
 * Some rules also compute the elements (`contents`) of short vectors, since exported graphs do arithmetic on shapes. A
 * size or an element is a number, a string symbol for a dynamic size, or null if it is unknown. Both have the type
 * `InferredDim`. `symbolFor` gives a symbol for the result of an operation that cannot be simplified. A tensor's
 * *facts* are its proven dims, type and contents.
 */

import { allNumbers } from '../graph/dims.js';
import type { ElementType } from '../graph/tensor.js';
import { toElementType } from '../onnx/tensors.js';
import {
  assignRuleToOperators,
  type InferredDim,
  multiplyDims,
  type RuleContext,
  type ShapeRule,
  type SymbolTable,
  type TensorFacts,
  unknownDims,
} from './rule-context.js';

/** Computes one element of an output from the corresponding element of each input. */
type ElementFunction = (operands: InferredDim[], context: RuleContext) => InferredDim;

/** Returns whether a tensor has a float type or an unknown one. */
const mayBeFloat = ({ type }: TensorFacts): boolean => type?.startsWith('float') ?? true;

/**
 * Creates the rule of an operator that broadcasts its inputs. With `computeElement`, the output's elements are tracked
 * too.
 */
function createBroadcastRule(
  computeElement?: ElementFunction,
  inferType: (context: RuleContext) => ElementType | undefined = ({ inputs }) => inputs[0].type,
): ShapeRule {
  return (context) => {
    const dims = context.broadcast(context.inputs.map((input) => input.dims));
    const type = inferType(context);
    const inputContents = context.inputs.map((input) => input.contents);
    if (!computeElement || !inputContents.every((elements) => elements !== undefined)) return { dims, type };
    const elementCount = dims && multiplyDims(dims);
    // `unknownDims` gives one placeholder for each element, or undefined if there are too many to track.
    const contents = unknownDims(elementCount)?.map((_, index) => {
      // The modulo broadcasts a single element.
      const operands = inputContents.map((elements) => elements[index % elements.length]);
      return computeElement(operands, context);
    });
    return { dims, type, contents };
  };
}

/**
 * Creates the rule of a binary arithmetic operator. Integer elements may be symbolic. Float elements are tracked only
 * as known float32 numbers, whose rounding can be reproduced exactly.
 */
function createArithmeticRule(
  onFloats: (a: number, b: number) => number,
  onIntegers: (a: InferredDim, b: InferredDim, symbols: SymbolTable) => InferredDim,
): ShapeRule {
  return createBroadcastRule(([a, b], { inputs, symbols }) => {
    if (!mayBeFloat(inputs[0])) return onIntegers(a, b, symbols);
    const isReproducible = inputs[0].type === 'float32' && typeof a === 'number' && typeof b === 'number';
    return isReproducible ? Math.fround(onFloats(a, b)) : null;
  });
}

const isNegativeNumber = (element: InferredDim): boolean => typeof element === 'number' && element < 0;

/**
 * Multiplies two integer elements. A symbol times a negative number is unknown, because a symbolic size is never
 * negative.
 */
function multiplyIntegers(a: InferredDim, b: InferredDim): InferredDim {
  return [a, b].some(isNegativeNumber) && !allNumbers([a, b]) ? null : multiplyDims([a, b]);
}

/** Compares two elements. The result is 1 if they are provably equal, 0 if they provably differ, and otherwise null. */
const compareEqual: ElementFunction = ([a, b]) => {
  if (a === null || b === null) return null;
  if (a === b || allNumbers([a, b])) return Number(a === b);
  // A symbolic size is never negative. Exporters compare a shape with -1 before an Expand.
  return [a, b].some(isNegativeNumber) ? 0 : null;
};

/** Selects an element as Where does, if the condition is known. */
const selectByCondition: ElementFunction = ([condition, ifTrue, ifFalse]) => {
  if (typeof condition !== 'number') return null;
  return condition ? ifTrue : ifFalse;
};

/** Returns the facts of the first input after a cast. Its elements stay known only in float32, int32 and int64. */
function inferCast({ inputs: [input] }: RuleContext, type: ElementType | undefined): TensorFacts {
  const isIndexType = type === 'int64' || type === 'int32';
  const magnitudeLimit = type === 'int64' ? 2 ** 64 : 2 ** 31;
  const contents = input.contents?.map((element) => {
    if (typeof element !== 'number') return isIndexType ? element : null;
    if (type === 'float32') return Math.fround(element);
    return isIndexType && Math.abs(element) < magnitudeLimit ? Math.trunc(element) : null;
  });
  return { dims: input.dims, type, contents };
}

function createRoundingRule(round: (value: number) => number): ShapeRule {
  return (context) => ({ dims: context.dims(), contents: context.numbers(0)?.map(round) });
}

const boolType = (): ElementType => 'bool';
/** Gives every output the first input's shape. */
const sameShapeAsInput: ShapeRule = (context) => ({ dims: context.dims() });
/** Gives the first output the first input's shape. Any further outputs, such as a norm's statistics, stay unknown. */
const firstOutputLikeInput: ShapeRule = (context) => [{ dims: context.dims() }];

/** The rules of the standard operators in this file, by operator type. */
export const ELEMENTWISE_RULES: Record<string, ShapeRule> = {
  ...assignRuleToOperators(
    `Abs Acos Acosh Asin Asinh Atan Atanh BitwiseNot Celu Clip Cos Cosh CumSum Elu Erf Exp Gelu HardSigmoid HardSwish
    Hardmax LRN LeakyRelu Log LogSoftmax LpNormalization MeanVarianceNormalization Mish Neg Not PRelu Reciprocal Relu
    ReverseSequence RotaryEmbedding Round ScatterElements ScatterND Selu Shrink Sigmoid Sign Sin Sinh Softmax Softplus
    Softsign Sqrt Swish Tan Tanh ThresholdedRelu Trilu`,
    sameShapeAsInput,
  ),
  ...assignRuleToOperators(
    'BatchNormalization GroupNormalization InstanceNormalization LayerNormalization RMSNormalization',
    firstOutputLikeInput,
  ),
  ...assignRuleToOperators('BitShift BitwiseAnd BitwiseOr BitwiseXor Max Mean Min Mod Pow Sum', createBroadcastRule()),
  ...assignRuleToOperators(
    'And Greater GreaterOrEqual Less LessOrEqual Or Xor',
    createBroadcastRule(undefined, boolType),
  ),
  ...assignRuleToOperators('IsInf IsNaN', (context) => ({ dims: context.dims(), type: 'bool' })),
  ...assignRuleToOperators('Bernoulli EyeLike RandomNormalLike RandomUniformLike', (context) => ({
    dims: context.dims(),
    type: toElementType(context.node.number('dtype', 0)) ?? context.inputs[0].type,
  })),
  Add: createArithmeticRule(
    (a, b) => a + b,
    (a, b, symbols) => symbols.add(a, b),
  ),
  Sub: createArithmeticRule(
    (a, b) => a - b,
    (a, b, symbols) => (typeof b === 'number' ? symbols.add(a, -b) : symbols.symbolFor('-', a, b)),
  ),
  Mul: createArithmeticRule((a, b) => a * b, multiplyIntegers),
  Div: createArithmeticRule(
    (a, b) => a / b,
    (a, b, symbols) => symbols.divide(a, b),
  ),
  Equal: createBroadcastRule(compareEqual, boolType),
  Where: createBroadcastRule(selectByCondition, ({ inputs }) => inputs[1].type),
  Floor: createRoundingRule(Math.floor),
  Ceil: createRoundingRule(Math.ceil),
  Identity: ({ inputs }) => inputs[0],
  Dropout: (context) => [{ dims: context.dims() }, { dims: context.dims(), type: 'bool' }],
  Cast: (context) => inferCast(context, toElementType(context.node.number('to', 0))),
  CastLike: (context) => inferCast(context, context.inputs[1].type),
  // The output has the zero point's type.
  QuantizeLinear: (context) => ({ dims: context.dims(), type: context.inputs[2] ? context.inputs[2].type : 'uint8' }),
  // The output has the scale's type.
  DequantizeLinear: (context) => ({ dims: context.dims(), type: context.inputs[1].type }),
};

/** The rules of the `com.microsoft` operators that Kenosis or ONNX Runtime's transformer optimizer writes. */
export const CONTRIB_RULES: Record<string, ShapeRule> = {
  MatMulNBits: (context) => ({ dims: context.dims(0)?.with(-1, context.node.number('N', 0)) }),
  ...assignRuleToOperators(
    'BiasGelu FastGelu Gelu QuickGelu SkipLayerNormalization SkipSimplifiedLayerNormalization',
    firstOutputLikeInput,
  ),
};
