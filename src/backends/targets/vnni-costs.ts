import type { CostModel } from './costs.js';

/**
 * The default cost model for CPUs: the output of `kenosis tune` on an AMD Zen 5, which has AVX-512 VNNI, with ONNX Runtime
 * 1.31. `costs.ts` defines the kernels and the order of their rates.
 */
export const VNNI_COSTS: CostModel = {
  floatBlock: 16,
  fusesHardSwish: true,
  convOutputMultiple: 8,
  rates: {
    integerConv: [834, 0.772, 0.0278, 0.00213, 0.0131],
    integerPointwise: [712, 1.15, 0.0297, 0.00228, 0.0112],
    integerOddConv: [783, 0.99, 0.238, 0.00226, 0.0199, 0.0012],
    integerDepthwise: [745, 0.551, 0.0952, 0.0125, 0.136],
    integerHelper: [704, 2.97, 0.0808, 0, 1.85],
    integerOddDepthwise: [885, 1.83, 0.32, 0.0193, 0, 0.0188],
    integerGrouped: [912, 2.95, 0.145, 0.00255],
    integerGemm: [569, 0.0158, 0.14, 0.00202, 0.0102],
    dynamicGemm: [692, 0.108, 0.122, 0.00208, 0.00945],
    blockGemm: [660, 0.275, 0.798, 0.00604, 0.00605],
    integerArithmetic: [512, 0, 0.207],
    // `tune` finds 0.19 ns per value. In whole models, and with ONNX Runtime 1.32, it takes 0.26 to 0.29.
    integerLookup: [504, 0, 0.26],
    integerClip: [461, 0, 0.02],
    integerCopy: [500, 0, 0.0112],
    integerTranspose: [499, 0, 0.0424],
    integerMaxPool: [447, 0, 0.198],
    integerAveragePool: [501, 0, 8],
    integerGlobalPool: [527, 0, 0.034],
    quantize: [511, 0, 0.0677],
    dequantize: [496, 0, 0.0926],
    floatConv: [715, 0.0549, 0, 0.00819, 0, 0.00675, 0.0048],
    floatPointwise: [533, 0, 0.00243, 0.00919, 0.00574, 0, 0.0027],
    floatFirstConv: [660, 0, 0.0626, 0.00963, 0, 0.012],
    floatOddConv: [652, 1.27, 0.0778, 0.0112, 0, 3.14],
    floatDepthwise: [506, 0, 0.0852, 0.00949, 0.299],
    floatGrouped: [597, 0, 0.0249, 0.0115, 0.0996, 2.52],
    floatConvTranspose: [0, 0.116, 0.136, 0.0108],
    floatGemm: [460, 0.0118, 0.0674, 0.00772, 0.0353],
    floatArithmetic: [462, 0, 0.118],
    floatClip: [491, 0, 0.0954],
    floatSigmoid: [500, 0, 0.268],
    floatSilu: [505, 0, 0.156],
    floatCopy: [433, 0, 0.0746],
    floatTranspose: [450, 0, 0.124],
    floatReorder: [470, 0, 0.0973],
    floatPool: [512, 0, 0.132],
    floatGlobalPool: [501, 0, 0.0422],
    floatResize: [698, 0, 1.26],
    floatNormalization: [518, 0, 0.242],
  },
};
