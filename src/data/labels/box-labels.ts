/** The ground-truth boxes of a detection data set, whichever format they were read from. */

/** One labelled object. */
export interface LabelledBox {
  /** Left, top, right and bottom, as fractions of the image's width and height. */
  corners: readonly number[];
  /** The id of its category in the data set, which need not be the model's class index. */
  categoryId: number;
  /** Whether the box covers a group of objects, as COCO's `iscrowd`. Detections inside it count as neither right nor wrong. */
  isCrowd?: boolean;
}

/** A class of objects in a data set. */
export interface Category {
  id: number;
  name?: string;
}

export interface BoxLabels {
  /** The objects of each labelled sample, by the sample's name. An image with no objects has an empty list. */
  boxesBySample: ReadonlyMap<string, readonly LabelledBox[]>;
  /** The categories, in order of their ids. */
  categories: readonly Category[];
}
