import type { CostModel } from './costs.js';

/**
 * The default cost model for CPUs, measured on one thread of an AMD Zen 4, which has VNNI.
 *
 * Each list in `rates` holds a kernel's nanoseconds per call, per input position, per output value, per multiply-add
 * and per weight (or per copied input value, for im2col). A cost model may have two more rates, which are 0 here. The
 * *input positions* are output pixels × kernel height × kernel width for a Conv, and rows × input channels for a Gemm.
 *
 * costs.ts defines the kernels, whose names device files store. "Odd" marks the slower kernel for channel
 * counts that the fast kernel rejects, `integerHelper` is a 1×1 depthwise Conv that emulates an elementwise operation,
 * and `floatBlock` is the number of channels in a block of the NCHWc layout. `dynamicGemm` (dynamic quantization) and
 * `blockGemm` (group-wise weights) were not measured, and repeat `integerGemm`.
 */
export const VNNI_COSTS: CostModel = {
  floatBlock: 16,
  // Whether the float Conv kernel absorbs a following HardSwish.
  fusesHardSwish: false,
  rates: {
    integerConv: [4200, 0.803, 0.071, 0.00422, 0.0307],
    integerPointwise: [3490, 1.05, 0.0674, 0.0043, 0.036],
    integerOddConv: [4300, 1.46, 0.297, 0.00503, 0.00324],
    integerDepthwise: [4050, 0.683, 0.122, 0.0244, 0.214],
    integerHelper: [3790, 4.18, 0.118, 0, 2.09],
    integerOddDepthwise: [4380, 2.43, 0.467, 0.012, 0.0894],
    integerGrouped: [4260, 3.78, 0.139, 0.00642, 0],
    integerGemm: [3170, 0.0425, 0.196, 0.00407, 0.0115],
    dynamicGemm: [3170, 0.0425, 0.196, 0.00407, 0.0115],
    blockGemm: [3170, 0.0425, 0.196, 0.00407, 0.0115],
    integerArithmetic: [2930, 0, 0.201, 0, 0],
    integerLookup: [1960, 0, 0.251, 0, 0],
    integerClip: [2120, 0, 0.0192, 0, 0],
    integerCopy: [2080, 0, 0.0211, 0, 0],
    integerTranspose: [1810, 0, 0.0524, 0, 0],
    integerMaxPool: [2640, 0, 0.256, 0, 0],
    integerAveragePool: [2730, 0, 8.85, 0, 0],
    integerGlobalPool: [2610, 0, 0.037, 0, 0],
    quantize: [2940, 0, 0.122, 0, 0],
    dequantize: [2010, 0, 0.111, 0, 0],
    floatConv: [3130, 0.142, 0, 0.0168, 0],
    floatPointwise: [2890, 0, 0.0213, 0.0173, 0],
    floatFirstConv: [3710, 0, 0.0732, 0.0181, 0.201],
    floatOddConv: [4710, 0.0381, 0.134, 0.0204, 0.186],
    floatDepthwise: [2750, 0, 0.0911, 0.0179, 0.971],
    floatGrouped: [4820, 0, 0.0567, 0.0234, 0.169],
    floatConvTranspose: [0, 0.191, 0.19, 0.0191, 0],
    floatGemm: [2900, 0.0129, 0, 0.0168, 0.032],
    floatArithmetic: [1940, 0, 0.131, 0, 0],
    floatClip: [3060, 0, 0.107, 0, 0],
    floatSigmoid: [2920, 0, 0.279, 0, 0],
    floatSilu: [2960, 0, 0.293, 0, 0],
    floatCopy: [2050, 0, 0.104, 0, 0],
    floatTranspose: [2670, 0, 0.156, 0, 0],
    floatReorder: [1920, 0, 0.103, 0, 0],
    floatPool: [1990, 0, 0.208, 0, 0],
    floatGlobalPool: [2080, 0, 0.0571, 0, 0],
    floatResize: [3610, 0, 1.37, 0, 0],
    floatNormalization: [3050, 0, 0.313, 0, 0],
  },
};
