import { parse } from 'yaml';
import type { Graph } from '../../ir/graph/graph.js';
import {
  IMAGENET_NORMALIZATION,
  type ModelConfig,
  readConfigNumbers,
  readConfigSize,
  readIndexedNames,
} from './fields.js';

/** Python's lists and dicts read as YAML, but for the escapes within single quotes. */
function pythonValue(text: string | undefined): unknown {
  try {
    return parse(text?.replaceAll("\\'", "''").replace(/^\((.*)\)$/, '[$1]') ?? '', {
      logLevel: 'error',
      uniqueKeys: false,
    });
  } catch {
    return undefined;
  }
}

const TASKS = new Map<string | undefined, ModelConfig['task']>([
  ['classify', 'classes'],
  ['detect', 'detections'],
  ['segment', 'instances'],
  ['pose', 'keypoints'],
  ['obb', 'oriented'],
]);

/** YOLOv5 writes only `stride` and `names`. Its classifiers take ImageNet's normalization, and its detectors none. */
function fromYolov5({ outputs }: Graph, stated: ModelConfig): ModelConfig {
  const classifies = outputs.length === 1 && outputs[0].declared?.dims?.length === 2;
  const preprocessing: ModelConfig['preprocessing'] = classifies
    ? { size: [224, 224], resize: 'crop', cropFraction: 1, ...IMAGENET_NORMALIZATION }
    : { size: [640, 640], resize: 'letterbox', mean: [0], std: [1] };
  return { ...stated, preprocessing: { ...preprocessing, filter: 'bilinear', bgr: false } };
}

/** Other exporters write `names` too, so the classes are read whoever the author is. */
export function fromOnnxMetadata(graph: Graph): ModelConfig {
  const { metadata } = graph;
  const size = readConfigSize(pythonValue(metadata.get('imgsz')));
  const stated: ModelConfig = {
    classes: readIndexedNames(pythonValue(metadata.get('names'))),
    task: TASKS.get(metadata.get('task')),
    keypoints: readConfigNumbers(pythonValue(metadata.get('kpt_shape'))),
    size,
  };
  const author = `${metadata.get('author')} ${metadata.get('description')}`;
  if (!/ultralytics/i.test(author) && !(size && metadata.has('stride')))
    return metadata.has('stride') && stated.classes ? fromYolov5(graph, stated) : stated;

  const stretches = /rt-?detr/i.test(`${metadata.get('head')} ${metadata.get('description')}`);
  const fit =
    stated.task === 'classes'
      ? ({ resize: 'crop', cropFraction: 1 } as const)
      : ({ resize: stretches ? 'stretch' : 'letterbox' } as const);
  return { ...stated, preprocessing: { size, ...fit, filter: 'bilinear', mean: [0], std: [1], bgr: false } };
}
