import { allNumbers } from '../graph/dims.js';
import type { ElementType } from '../graph/tensor.js';
import { toElementType } from '../onnx/tensors.js';
import {
  type InferredDim,
  multiplyDims,
  type RuleContext,
  type ShapeRule,
  type SymbolTable,
  shareRule,
  type TensorFacts,
  unknownDims,
} from './rule-context.js';

type Combine = (operands: InferredDim[], call: RuleContext) => InferredDim;

const isFloat = ({ type }: TensorFacts): boolean => type?.startsWith('float') ?? true;

/** Integers may be symbols. Floats are followed only as numbers, and only at the precision that we can repeat. */
function arithmetic(
  onFloats: (a: number, b: number) => number,
  onSizes: (a: InferredDim, b: InferredDim, symbols: SymbolTable) => InferredDim,
): ShapeRule {
  return broadcasting(([a, b], { inputs, symbols }) => {
    if (!isFloat(inputs[0])) return onSizes(a, b, symbols);
    const followed = inputs[0].type === 'float32' && typeof a === 'number' && typeof b === 'number';
    return followed ? Math.fround(onFloats(a, b)) : null;
  });
}

const equal: Combine = ([a, b]) => {
  if (a === null || b === null) return null;
  if (a === b || allNumbers([a, b])) return Number(a === b);
  // A size is never negative. Exporters compare a shape with -1 before an Expand.
  return [a, b].some((size) => typeof size === 'number' && size < 0) ? 0 : null;
};

function broadcasting(
  combine?: Combine,
  typeOf: (call: RuleContext) => ElementType | undefined = ({ inputs }) => inputs[0].type,
): ShapeRule {
  return (call) => {
    const dims = call.broadcast(call.inputs.map(({ dims }) => dims));
    const operands = call.inputs.map(({ contents }) => contents);
    if (!combine || !operands.every((list) => list !== undefined)) return { dims, type: typeOf(call) };
    const contents = unknownDims(dims && multiplyDims(dims))?.map((_, i) =>
      combine(
        operands.map((list) => list[i % list.length]),
        call,
      ),
    );
    return { dims, type: typeOf(call), contents };
  };
}

function converted({ inputs: [input] }: RuleContext, type: ElementType | undefined): TensorFacts {
  const wideInteger = type === 'int64' || type === 'int32';
  const contents = input.contents?.map((size) => {
    if (typeof size !== 'number') return wideInteger ? size : null;
    if (type === 'float32') return Math.fround(size);
    return wideInteger && Math.abs(size) < 2 ** (type === 'int64' ? 64 : 31) ? Math.trunc(size) : null;
  });
  return { dims: input.dims, type, contents };
}

function rounding(round: (value: number) => number): ShapeRule {
  return (call) => ({ dims: call.dims(), contents: call.numbers(0)?.map(round) });
}

const toBool = (): ElementType => 'bool';
const likeInput: ShapeRule = (call) => ({ dims: call.dims() });

export const ELEMENTWISE_RULES: Record<string, ShapeRule> = {
  ...shareRule(
    `Abs Acos Acosh Asin Asinh Atan Atanh BitwiseNot Celu Clip Cos Cosh CumSum Elu Erf Exp Gelu HardSigmoid HardSwish
    Hardmax LRN LeakyRelu Log LogSoftmax LpNormalization MeanVarianceNormalization Mish Neg Not PRelu Reciprocal Relu
    ReverseSequence RotaryEmbedding Round ScatterElements ScatterND Selu Shrink Sigmoid Sign Sin Sinh Softmax Softplus
    Softsign Sqrt Swish Tan Tanh ThresholdedRelu Trilu`,
    likeInput,
  ),
  // Their further results are statistics.
  ...shareRule(
    'BatchNormalization GroupNormalization InstanceNormalization LayerNormalization RMSNormalization',
    (call) => [{ dims: call.dims() }],
  ),
  ...shareRule('BitShift BitwiseAnd BitwiseOr BitwiseXor Max Mean Min Mod Pow Sum', broadcasting()),
  ...shareRule('And Greater GreaterOrEqual Less LessOrEqual Or Xor', broadcasting(undefined, toBool)),
  ...shareRule('IsInf IsNaN', (call) => ({ dims: call.dims(), type: 'bool' })),
  ...shareRule('Bernoulli EyeLike RandomNormalLike RandomUniformLike', (call) => ({
    dims: call.dims(),
    type: toElementType(call.node.number('dtype', 0)) ?? call.inputs[0].type,
  })),
  Add: arithmetic(
    (a, b) => a + b,
    (a, b, symbols) => symbols.add(a, b),
  ),
  Sub: arithmetic(
    (a, b) => a - b,
    (a, b, symbols) => (typeof b === 'number' ? symbols.add(a, -b) : symbols.symbolFor('-', a, b)),
  ),
  Mul: arithmetic(
    (a, b) => a * b,
    (a, b) => ([a, b].some((x) => Number(x) < 0) && !allNumbers([a, b]) ? null : multiplyDims([a, b])),
  ),
  Div: arithmetic(
    (a, b) => a / b,
    (a, b, symbols) => symbols.divide(a, b),
  ),
  Equal: broadcasting(equal, toBool),
  Where: broadcasting(
    ([test, yes, no]) => (typeof test === 'number' ? (test ? yes : no) : null),
    ({ inputs }) => inputs[1].type,
  ),
  Floor: rounding(Math.floor),
  Ceil: rounding(Math.ceil),
  Identity: ({ inputs }) => inputs[0],
  Dropout: (call) => [{ dims: call.dims() }, { dims: call.dims(), type: 'bool' }],
  Cast: (call) => converted(call, toElementType(call.node.number('to', 0))),
  CastLike: (call) => converted(call, call.inputs[1].type),
  QuantizeLinear: (call) => ({ dims: call.dims(), type: call.inputs[2] ? call.inputs[2].type : 'uint8' }),
  DequantizeLinear: (call) => ({ dims: call.dims(), type: call.inputs[1].type }),
};

/** ONNX Runtime's own operators that optimized transformers have. */
export const CONTRIB_RULES: Record<string, ShapeRule> = shareRule(
  'BiasGelu FastGelu Gelu QuickGelu SkipLayerNormalization SkipSimplifiedLayerNormalization',
  (call) => [{ dims: call.dims() }],
);
