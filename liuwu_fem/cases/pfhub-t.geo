// The domain of PFHub benchmark 1c: [0, 20] x [0, 100] under [-40, 60] x [100, 120].
Point(1) = {0, 0, 0};     Point(2) = {20, 0, 0};    Point(3) = {20, 100, 0};
Point(4) = {60, 100, 0};  Point(5) = {60, 120, 0};  Point(6) = {-40, 120, 0};
Point(7) = {-40, 100, 0}; Point(8) = {0, 100, 0};
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
