import type { CostModel } from './costs.js';

/**
 * The cost model for onnxruntime-web on WebAssembly. bench/fit-web-costs.ts measured it on one thread of an AMD EPYC.
 * `dynamicGemm` and `blockGemm` are from a run in which the machine was slower, and are scaled by the ratio of its `integerGemm`.
 *
 * Each list holds a kernel's nanoseconds per call, per input read (a Conv's output pixels × kernel positions, or a
 * Gemm's input values), per output value, per multiply-add and per weight. Any further entries are for the later fields
 * of KernelWork in costs.ts. Among the keys, "Odd" marks the slower kernel for channel counts that the fast one
 * rejects, integerHelper is a 1×1 depthwise Conv, blockGemm has group-wise weights, and a floatBlock of 1 means that
 * float Convs use no blocked (NCHWc) layout.
 */
export const WEB_COSTS: CostModel = {
  floatBlock: 1,
  fusesHardSwish: false,
  convOutputMultiple: 8,
  rates: {
    integerConv: [9850, 5.52, 1.46, 0.0222, 0.21],
    integerPointwise: [9720, 6.55, 1.35, 0.0218, 0.2],
    integerOddConv: [12100, 3.7, 0.558, 0.0183, 0],
    integerDepthwise: [9570, 0.286, 1.83, 0.7, 0],
    integerHelper: [9860, 1.55, 3.36, 0, 0],
    integerOddDepthwise: [9870, 1.02, 2.91, 0.59, 0],
    integerGrouped: [13300, 4.21, 0.705, 0.0447, 0],
    integerGemm: [11000, 0.155, 0.217, 0.0273, 0.391],
    dynamicGemm: [9500, 1.09, 0, 0.0287, 0.0744],
    blockGemm: [10300, 0, 0, 0.0709, 1.54],
    integerArithmetic: [13000, 0, 0.78, 0, 0],
    integerLookup: [7140, 0, 0.312, 0, 0],
    integerClip: [4490, 0, 2.07, 0, 0],
    integerCopy: [5470, 0, 0.0316, 0, 0],
    integerTranspose: [5930, 0, 0.299, 0, 0],
    integerMaxPool: [5120, 0, 3.66, 0, 0],
    integerAveragePool: [11600, 0, 13, 0, 0],
    integerGlobalPool: [7580, 0, 0.159, 0, 0],
    quantize: [5850, 0, 0.419, 0, 0],
    dequantize: [7690, 0, 0.142, 0, 0],
    floatConv: [12100, 2.72, 0, 0.0719, 1.07],
    floatPointwise: [6380, 2.09, 0.219, 0.0656, 0.691],
    floatFirstConv: [10000, 0, 0.348, 0.113, 4.93],
    floatOddConv: [0, 0, 0, 0, 0],
    floatDepthwise: [5420, 0, 0.145, 0.187, 40.3],
    floatGrouped: [8890, 0.0991, 0.0896, 0.0916, 0.162],
    floatConvTranspose: [0, 0.262, 0.315, 0.0701, 0],
    floatGemm: [5460, 0.00718, 0.00456, 0.0731, 0],
    floatArithmetic: [6490, 0, 0.165, 0, 0],
    floatClip: [5980, 0, 0.117, 0, 0],
    floatSigmoid: [4370, 0, 2.54, 0, 0],
    floatSilu: [6280, 0, 2.92, 0, 0],
    floatCopy: [5880, 0, 0.114, 0, 0],
    floatTranspose: [5500, 0, 0.362, 0, 0],
    floatReorder: [0, 0, 0, 0, 0],
    floatPool: [8840, 0, 1.73, 0, 0],
    floatGlobalPool: [6330, 0, 0.164, 0, 0],
    floatResize: [10900, 0, 3.96, 0, 0],
    floatNormalization: [10100, 0, 1.41, 0, 0],
  },
};
