/**
 * Reads the task, class names and image preprocessing that Ultralytics and YOLOv5 export as ONNX metadata.
 *
 * The resize mode 'crop' keeps the aspect ratio and crops the centre, 'letterbox' keeps it and pads, and 'stretch'
 * ignores it. A mean of 0 and a std of 1 leave the pixels in 0..1.
 */

import { parse } from 'yaml';
import type { Graph } from '../../ir/graph/graph.js';
import {
  IMAGENET_NORMALIZATION,
  type ModelConfig,
  readConfigNumbers,
  readConfigSize,
  readIndexedNames,
} from './fields.js';

/** Parses a printed Python list, tuple or dict. These are valid YAML once tuples and escaped quotes are rewritten. */
function parsePythonLiteral(text: string | undefined): unknown {
  try {
    return parse(text?.replaceAll("\\'", "''").replace(/^\((.*)\)$/, '[$1]') ?? '', {
      logLevel: 'error',
      uniqueKeys: false,
    });
  } catch {
    return undefined;
  }
}

/**
 * The `--task` value for each of Ultralytics' task names. 'classes' is classification, 'instances' is instance
 * segmentation, and 'oriented' is detection with rotated boxes.
 */
const TASK_BY_ULTRALYTICS_NAME = new Map<string | undefined, ModelConfig['task']>([
  ['classify', 'classes'],
  ['detect', 'detections'],
  ['segment', 'instances'],
  ['pose', 'keypoints'],
  ['obb', 'oriented'],
]);

/**
 * Adds YOLOv5's default preprocessing, since its metadata has only `stride` and `names`. Its classifiers use ImageNet's
 * normalization, and its detectors use none.
 */
function addYolov5Preprocessing({ outputs }: Graph, config: ModelConfig): ModelConfig {
  const isClassifier = outputs.length === 1 && outputs[0].declared?.dims?.length === 2;
  const preprocessing: ModelConfig['preprocessing'] = isClassifier
    ? { size: [224, 224], resize: 'crop', cropFraction: 1, ...IMAGENET_NORMALIZATION }
    : { size: [640, 640], resize: 'letterbox', mean: [0], std: [1] };
  return { ...config, preprocessing: { ...preprocessing, filter: 'bilinear', bgr: false } };
}

/**
 * Reads a model's metadata. Class names are read from any exporter's `names`, but preprocessing is inferred only for
 * Ultralytics models, which name Ultralytics or have both `imgsz` and `stride`, and for YOLOv5 models, which have
 * `stride` and `names`.
 */
export function parseOnnxMetadata(graph: Graph): ModelConfig {
  const { metadata } = graph;
  const size = readConfigSize(parsePythonLiteral(metadata.get('imgsz')));
  const config: ModelConfig = {
    classes: readIndexedNames(parsePythonLiteral(metadata.get('names'))),
    task: TASK_BY_ULTRALYTICS_NAME.get(metadata.get('task')),
    keypointShape: readConfigNumbers(parsePythonLiteral(metadata.get('kpt_shape'))),
    imageSize: size,
  };
  const authorAndDescription = `${metadata.get('author')} ${metadata.get('description')}`;
  if (!/ultralytics/i.test(authorAndDescription) && !(size && metadata.has('stride')))
    return metadata.has('stride') && config.classes ? addYolov5Preprocessing(graph, config) : config;

  // The `head` entry names the model's final module, such as RTDETRDecoder.
  const isRtDetr = /rt-?detr/i.test(`${metadata.get('head')} ${metadata.get('description')}`);
  const resizeSettings =
    config.task === 'classes'
      ? ({ resize: 'crop', cropFraction: 1 } as const)
      : ({ resize: isRtDetr ? 'stretch' : 'letterbox' } as const);
  return { ...config, preprocessing: { size, ...resizeSettings, filter: 'bilinear', mean: [0], std: [1], bgr: false } };
}
